"""The public solvers. Each reads its arguments and hands them to `_run/path.py`."""
