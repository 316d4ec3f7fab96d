"""From the arguments of a call to a solved batch, and its derivative."""
