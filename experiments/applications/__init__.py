"""Worked applications. Each has `run`, which returns its error against an independent answer."""
