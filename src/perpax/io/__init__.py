"""Reading problems from files, and saving solutions."""

from perpax.io._errors import MAX_ENTRIES, ReadError
from perpax.io._read import read
from perpax.io._results import read_solution, write

__all__ = ["MAX_ENTRIES", "ReadError", "read", "read_solution", "write"]
