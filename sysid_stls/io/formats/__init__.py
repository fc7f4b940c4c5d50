"""Telling file formats apart, and those that are not plain tables of text. Private."""
