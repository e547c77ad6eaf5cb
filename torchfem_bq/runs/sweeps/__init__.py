"""A case run for many values: the points, the processes that solve them, and their table and chart."""
