"""What all methods share: the problem, its error, the Newton system and the loop."""
