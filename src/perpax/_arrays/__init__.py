"""Arrays and control flow, written once for JAX, NumPy and every array API library."""
