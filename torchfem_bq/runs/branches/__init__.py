"""The branches of a case, followed into a folder: its record, its table and its chart."""
