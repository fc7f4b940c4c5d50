"""The input of a known filter, from its output."""
