"""The time of a record: dates, stated periods, the time column and its regular grid. Private."""
