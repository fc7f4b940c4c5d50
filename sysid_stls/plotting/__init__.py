"""Axes, curves and figures, which know no front-end. Private."""
