"""One problem, written in many ways, must keep its verdict, its objective and its derivatives.

`python -m tests.rewriting.trial` runs far more draws than the tests do.
"""
