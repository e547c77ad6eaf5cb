"""Steady flows: the assembled system of a scheme, its linear solves, and the nonlinear iterations."""
