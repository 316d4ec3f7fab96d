"""Learning through an equilibrium."""
