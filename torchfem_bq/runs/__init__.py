"""Driving a case: a run into its folder, a convergence study, a stability analysis."""
