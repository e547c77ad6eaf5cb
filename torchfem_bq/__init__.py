"""Finite elements for buoyancy-driven flow, on PyTorch."""

import importlib
from typing import TYPE_CHECKING, Any

from torchfem_bq._version import __version__

if TYPE_CHECKING:
    from torchfem_bq.case.run import run_case
    from torchfem_bq.diagnostics.budgets import balance, volume_flow
    from torchfem_bq.diagnostics.errors import errors
    from torchfem_bq.diagnostics.norms import divergence_l2, enstrophy, kinetic_energy, rms_velocity
    from torchfem_bq.diagnostics.nusselt import nusselt
    from torchfem_bq.diagnostics.spectrum import energy_spectrum
    from torchfem_bq.diagnostics.statistics import time_mean
    from torchfem_bq.diagnostics.stream import stream_function
    from torchfem_bq.diagnostics.temperature import mean_temperature, temperature_range
    from torchfem_bq.diagnostics.variation import velocity_variation
    from torchfem_bq.diagnostics.walls import force, heat_flow
    from torchfem_bq.exceptions import InputError, Notice, SolveError
    from torchfem_bq.fem.field import Field
    from torchfem_bq.flow.boundaries import Outflow, Wall
    from torchfem_bq.flow.flow import Flow, State
    from torchfem_bq.flow.fluid import Fluid
    from torchfem_bq.flow.methods import DG, Hdiv, Mini, TaylorHood
    from torchfem_bq.mesh.files.reader import read_mesh
    from torchfem_bq.mesh.generators import box, cylinder
    from torchfem_bq.mesh.mesh import Mesh
    from torchfem_bq.output.checkpoint import restore_checkpoint, save_checkpoint
    from torchfem_bq.output.grid import plot, to_pyvista
    from torchfem_bq.solvers.simulation import Simulation
    from torchfem_bq.solvers.stability.critical import critical_value
    from torchfem_bq.solvers.stability.leading import Stability, stability
    from torchfem_bq.solvers.steady.driver import solve_steady

__all__ = [
    "DG",
    "Field",
    "Flow",
    "Fluid",
    "Hdiv",
    "InputError",
    "Mesh",
    "Mini",
    "Notice",
    "Outflow",
    "Simulation",
    "SolveError",
    "Stability",
    "State",
    "TaylorHood",
    "Wall",
    "__version__",
    "balance",
    "box",
    "critical_value",
    "cylinder",
    "divergence_l2",
    "energy_spectrum",
    "enstrophy",
    "errors",
    "force",
    "heat_flow",
    "kinetic_energy",
    "mean_temperature",
    "nusselt",
    "plot",
    "read_mesh",
    "restore_checkpoint",
    "rms_velocity",
    "run_case",
    "save_checkpoint",
    "solve_steady",
    "stability",
    "stream_function",
    "temperature_range",
    "time_mean",
    "to_pyvista",
    "velocity_variation",
    "volume_flow",
]

# Names are imported on first use: torch and VTK take seconds to load, and `torchfem-bq --help` needs neither.
_MODULES = {
    "case.run": ["run_case"],
    "diagnostics.budgets": ["balance", "volume_flow"],
    "diagnostics.errors": ["errors"],
    "diagnostics.norms": ["divergence_l2", "enstrophy", "kinetic_energy", "rms_velocity"],
    "diagnostics.spectrum": ["energy_spectrum"],
    "diagnostics.statistics": ["time_mean"],
    "diagnostics.stream": ["stream_function"],
    "diagnostics.temperature": ["mean_temperature", "temperature_range"],
    "diagnostics.variation": ["velocity_variation"],
    "diagnostics.nusselt": ["nusselt"],
    "diagnostics.walls": ["force", "heat_flow"],
    "exceptions": ["InputError", "Notice", "SolveError"],
    "fem.field": ["Field"],
    "flow.boundaries": ["Outflow", "Wall"],
    "flow.flow": ["Flow", "State"],
    "flow.fluid": ["Fluid"],
    "flow.methods": ["DG", "Hdiv", "Mini", "TaylorHood"],
    "mesh.generators": ["box", "cylinder"],
    "mesh.mesh": ["Mesh"],
    "mesh.files.reader": ["read_mesh"],
    "output.checkpoint": ["restore_checkpoint", "save_checkpoint"],
    "output.grid": ["plot", "to_pyvista"],
    "solvers.simulation": ["Simulation"],
    "solvers.stability.critical": ["critical_value"],
    "solvers.stability.leading": ["Stability", "stability"],
    "solvers.steady.driver": ["solve_steady"],
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
