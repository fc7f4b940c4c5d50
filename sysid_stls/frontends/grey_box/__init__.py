"""Grey boxes: the constants of known equations."""
