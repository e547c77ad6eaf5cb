"""The linear solves of a pressure-correction step."""
