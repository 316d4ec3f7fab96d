"""Reading what the caller passed: arrays, options, constraints, named unknowns and a model F."""
