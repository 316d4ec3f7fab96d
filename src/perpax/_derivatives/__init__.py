"""The one derivative rule, for JAX and for PyTorch."""
