"""Linear algebra: one seam, `Matrix`, with each kind of matrix behind it."""
