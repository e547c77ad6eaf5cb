"""Time integration for incompressible flow that knows nothing of finite elements."""

from timestepping.bdf import bdf_weights, extrapolation_weights
from timestepping.control import CflController
from timestepping.history import Stage
from timestepping.schedule import Every, next_time
from timestepping.single_scalar import Level, PressureCorrection, Problem

__all__ = [
    "CflController",
    "Every",
    "Level",
    "PressureCorrection",
    "Problem",
    "Stage",
    "bdf_weights",
    "extrapolation_weights",
    "next_time",
]
