"""Error bars: a case run at one resolution after another, and what their differences say of each result."""
