"""Reductions: forms of a problem that are easier to solve than the one that the caller gave.

A reduction maps a request forward and an answer back, and passes on the start, the limits and the
trace. It never sets the final status: `common.verified` tests its answer on the caller's data.
"""
