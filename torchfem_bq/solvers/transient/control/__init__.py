"""The choice of each step's length."""
