"""Steps in time: which scheme takes one, and how long it is."""
