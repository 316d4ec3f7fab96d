"""The public solvers: reading a call's arguments, and choosing how to run it."""
