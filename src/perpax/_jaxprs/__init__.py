"""Tools for jaxprs, the programs that JAX makes by tracing a function."""
