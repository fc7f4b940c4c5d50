"""Covariances, residual tests and information criteria. Private."""
