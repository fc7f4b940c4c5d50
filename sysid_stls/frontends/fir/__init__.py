"""Finite impulse responses, from input and output."""
