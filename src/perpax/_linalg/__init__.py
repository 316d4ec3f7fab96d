"""Linear algebra: the interface `Matrix`, and its implementation for each kind of matrix."""
