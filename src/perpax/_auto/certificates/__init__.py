"""Finding and checking Farkas certificates, which prove that there is no solution."""
