"""Finding and checking proofs that there is no solution."""
