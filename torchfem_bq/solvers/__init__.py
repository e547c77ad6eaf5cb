"""Solvers: the linear solves of a time step, the step itself, and the simulation that takes it."""
