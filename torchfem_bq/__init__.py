"""Finite elements for buoyancy-driven flow, on PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchfem_bq._version import __version__
from torchfem_bq.base.forks import keep_children_to_one_thread

if TYPE_CHECKING:
    from torchfem_bq.api.ensemble import Ensemble
    from torchfem_bq.api.fields import Field
    from torchfem_bq.api.flows import Flow, State
    from torchfem_bq.api.meshes import Mesh, box, cylinder, read_mesh
    from torchfem_bq.api.results import (
        balance,
        bulk_temperature,
        divergence_l2,
        energy_spectrum,
        enstrophy,
        errors,
        force,
        heat_flow,
        integral,
        kinetic_energy,
        liquid_fraction,
        mean,
        mean_temperature,
        nusselt,
        plot,
        radiative_flow,
        region_temperature,
        rms_velocity,
        scalar_flow,
        stream_function,
        temperature_range,
        to_pyvista,
        velocity_variation,
        volume_flow,
        wall_temperature,
    )
    from torchfem_bq.api.simulation import Simulation, restore_checkpoint, save_checkpoint
    from torchfem_bq.api.steady import Stability, critical_value, solve_steady, stability
    from torchfem_bq.api.stored import open_run
    from torchfem_bq.api.tracers import Tracers
    from torchfem_bq.base.exceptions import InputError, Notice, SolveError
    from torchfem_bq.diagnostics.statistics import time_mean
    from torchfem_bq.expressions.table import Table
    from torchfem_bq.problem.boundaries import Outflow, Wall
    from torchfem_bq.problem.fluid import Fluid, Melting
    from torchfem_bq.problem.methods import DG, Hdiv, Mini, TaylorHood
    from torchfem_bq.problem.regions import Region
    from torchfem_bq.problem.scalars import Scalar
    from torchfem_bq.runs.doctor import doctor
    from torchfem_bq.runs.run import run_case
    from torchfem_bq.runs.sweeps.driver import sweep

__all__ = [
    "DG",
    "Ensemble",
    "Field",
    "Flow",
    "Fluid",
    "Hdiv",
    "InputError",
    "Melting",
    "Mesh",
    "Mini",
    "Notice",
    "Outflow",
    "Region",
    "Scalar",
    "Simulation",
    "SolveError",
    "Stability",
    "State",
    "Table",
    "TaylorHood",
    "Tracers",
    "Wall",
    "__version__",
    "balance",
    "box",
    "bulk_temperature",
    "critical_value",
    "cylinder",
    "divergence_l2",
    "doctor",
    "energy_spectrum",
    "enstrophy",
    "errors",
    "force",
    "heat_flow",
    "integral",
    "kinetic_energy",
    "liquid_fraction",
    "mean",
    "mean_temperature",
    "nusselt",
    "open_run",
    "plot",
    "radiative_flow",
    "read_mesh",
    "region_temperature",
    "restore_checkpoint",
    "rms_velocity",
    "run_case",
    "save_checkpoint",
    "scalar_flow",
    "solve_steady",
    "stability",
    "stream_function",
    "sweep",
    "temperature_range",
    "time_mean",
    "to_pyvista",
    "velocity_variation",
    "volume_flow",
    "wall_temperature",
]

# Names are imported on first use: torch and VTK take seconds to load, and `torchfem-bq --help` needs neither.
_MODULES = {
    "api.ensemble": ["Ensemble"],
    "api.fields": ["Field"],
    "api.flows": ["Flow", "State"],
    "api.meshes": ["Mesh", "box", "cylinder", "read_mesh"],
    "api.results": [
        "balance",
        "radiative_flow",
        "bulk_temperature",
        "region_temperature",
        "wall_temperature",
        "divergence_l2",
        "energy_spectrum",
        "enstrophy",
        "errors",
        "force",
        "heat_flow",
        "integral",
        "mean",
        "kinetic_energy",
        "liquid_fraction",
        "scalar_flow",
        "mean_temperature",
        "nusselt",
        "plot",
        "rms_velocity",
        "stream_function",
        "temperature_range",
        "to_pyvista",
        "velocity_variation",
        "volume_flow",
    ],
    "api.simulation": ["Simulation", "restore_checkpoint", "save_checkpoint"],
    "api.steady": ["Stability", "critical_value", "solve_steady", "stability"],
    "api.stored": ["open_run"],
    "api.tracers": ["Tracers"],
    "diagnostics.statistics": ["time_mean"],
    "exceptions": ["InputError", "Notice", "SolveError"],
    "expressions.table": ["Table"],
    "problem.boundaries": ["Outflow", "Wall"],
    "problem.fluid": ["Fluid", "Melting"],
    "problem.regions": ["Region"],
    "problem.scalars": ["Scalar"],
    "problem.methods": ["DG", "Hdiv", "Mini", "TaylorHood"],
    "runs.doctor": ["doctor"],
    "runs.run": ["run_case"],
    "runs.sweeps.driver": ["sweep"],
}

keep_children_to_one_thread()


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
