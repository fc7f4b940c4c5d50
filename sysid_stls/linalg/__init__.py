"""Factorisations, correlations and block recursions. Private."""
