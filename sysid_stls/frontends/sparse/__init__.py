"""Sparse total least squares: the public functions and their results."""
