"""The path from checked arguments to a verified answer, on every array library and device."""
