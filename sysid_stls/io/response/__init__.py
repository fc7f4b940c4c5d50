"""Reading frequency responses: Touchstone files, and tables. Private."""
