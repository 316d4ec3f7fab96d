"""What files call the arguments of `solve_lcp`, in lower case."""

ARGUMENTS = {
    "m": "M",
    "q": "q",
    "w": "w",
    "lower": "lower",
    "lb": "lower",
    "upper": "upper",
    "ub": "upper",
}
STARTS = {"x0": "x0", "s0": "s0"}  # not column names: there x0, x1, … head the columns of M
