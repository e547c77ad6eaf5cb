"""Time integration for incompressible flow that knows nothing of finite elements."""

from timestepping.bdf import bdf_weights, extrapolation_weights
from timestepping.control import CflController
from timestepping.schedule import Every, next_time
from timestepping.splitting import Level, PressureCorrection, Problem, Stage, corrected, extrapolated

__all__ = [
    "CflController",
    "Every",
    "Level",
    "PressureCorrection",
    "Problem",
    "Stage",
    "bdf_weights",
    "corrected",
    "extrapolated",
    "extrapolation_weights",
    "next_time",
]
