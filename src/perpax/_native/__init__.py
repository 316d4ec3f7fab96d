"""The optional C++ code, and its loader."""
