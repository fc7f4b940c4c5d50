"""Grey boxes: the constants of equations that the user knows."""
