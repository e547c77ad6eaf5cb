"""Runs on several ranks: the communicator, and vectors that are spread over its ranks."""
