"""Branches of steady states by arclength, with their folds, branch points and Hopf points."""
