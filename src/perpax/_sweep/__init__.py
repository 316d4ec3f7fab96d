"""Running a function over many problems and a grid of parameters."""
