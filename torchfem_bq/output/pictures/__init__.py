"""Pictures of fields, and charts of series."""
