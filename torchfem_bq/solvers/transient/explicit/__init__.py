"""The solves of a step with explicit convection."""
