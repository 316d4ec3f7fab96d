"""The default method, with a file for each of its stages."""
