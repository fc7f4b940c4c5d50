"""Frequency responses: estimating them, and fitting models to them. Private."""
