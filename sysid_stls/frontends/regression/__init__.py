"""Total least squares and line fits: the public functions and their results."""
