"""Forms of a problem that are easier to solve than the one that the caller gave.

A reduction maps a request forward and an answer back, and passes on the start, the limits and the
trace. Its verdict is only a claim, which `common.verified` tests on the caller's own data.
"""
