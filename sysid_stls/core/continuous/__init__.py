"""Fitting continuous-time models whose matrices are a function of parameters."""
