"""Tables that do not have one row for each sample and one column for each signal."""
