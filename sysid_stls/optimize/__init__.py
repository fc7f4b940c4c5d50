"""Least-squares optimisation: Levenberg-Marquardt, multistart, bounds and penalties. Private."""
