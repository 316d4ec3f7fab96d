"""Benchmarks against other solvers. Run nothing else on the machine meanwhile."""
