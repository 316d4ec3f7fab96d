"""Every solver and route, in every context in which the manual promises that it works.

To add a solver, add one entry to `problems.CASES`. To add a context, add one to
`contexts.CONTEXTS`.
"""
