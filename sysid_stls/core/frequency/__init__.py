"""Weighted rational approximation on the frequency axis. Private."""
