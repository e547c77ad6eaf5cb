"""Runs in time: the steps, their history, and their gradients."""
