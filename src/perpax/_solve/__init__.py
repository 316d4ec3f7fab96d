"""Running a batch on any array library, and under its transformations."""
