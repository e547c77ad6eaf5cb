"""The sections of `validate.py`. Each runs shipped cases, and returns its table and its figure."""
