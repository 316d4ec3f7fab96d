"""The translation of each JAX primitive that the interpreter takes. Importing this fills the table.

A rule gets the translation `to`, the equation, its operands, and the parameters that it reads.
"""

from perpax._interpreter.rules import algebra, control, entrywise, indexing, moves, reductions

__all__ = ["algebra", "control", "entrywise", "indexing", "moves", "reductions"]
