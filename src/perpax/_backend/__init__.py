"""The only code that tells JAX from NumPy: array helpers, control flow, chunks and matrices."""
