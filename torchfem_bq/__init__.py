"""Finite elements for buoyancy-driven flow, on PyTorch."""

import ast
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfem_bq._version import __version__ as __version__
from torchfem_bq.base.forks import keep_children_to_one_thread

# The one list of the public names. Each is imported on first use: torch and VTK take seconds to load, and
# `torchfem-bq --help` needs neither.
if TYPE_CHECKING:
    # isort: off
    from torchfem_bq.api.branches import BranchPoint as BranchPoint, follow_branch as follow_branch
    from torchfem_bq.api.ensemble import Ensemble as Ensemble
    from torchfem_bq.api.fields import Field as Field
    from torchfem_bq.api.flows import Flow as Flow, State as State
    from torchfem_bq.api.meshes import Mesh as Mesh, box as box, cylinder as cylinder, read_mesh as read_mesh
    from torchfem_bq.api.results import (
        balance as balance,
        bulk_temperature as bulk_temperature,
        divergence_l2 as divergence_l2,
        energy_spectrum as energy_spectrum,
        enstrophy as enstrophy,
        errors as errors,
        force as force,
        heat_flow as heat_flow,
        integral as integral,
        kinetic_energy as kinetic_energy,
        liquid_fraction as liquid_fraction,
        mean as mean,
        mean_temperature as mean_temperature,
        nusselt as nusselt,
        plot as plot,
        radiative_flow as radiative_flow,
        region_temperature as region_temperature,
        rms_velocity as rms_velocity,
        scalar_flow as scalar_flow,
        stream_function as stream_function,
        temperature_range as temperature_range,
        to_pyvista as to_pyvista,
        velocity_variation as velocity_variation,
        volume_flow as volume_flow,
        wall_temperature as wall_temperature,
    )
    from torchfem_bq.api.simulation import (
        Simulation as Simulation,
        restore_checkpoint as restore_checkpoint,
        save_checkpoint as save_checkpoint,
    )
    from torchfem_bq.api.stability import (
        Stability as Stability,
        critical_value as critical_value,
        stability as stability,
    )
    from torchfem_bq.api.steady import solve_steady as solve_steady
    from torchfem_bq.api.stored import open_run as open_run
    from torchfem_bq.api.tracers import Tracers as Tracers
    from torchfem_bq.diagnostics.statistics import time_mean as time_mean
    from torchfem_bq.exceptions import InputError as InputError, Notice as Notice, SolveError as SolveError
    from torchfem_bq.expressions.table import Table as Table
    from torchfem_bq.problem.boundaries import Outflow as Outflow, Wall as Wall
    from torchfem_bq.problem.fluid import Fluid as Fluid, Melting as Melting
    from torchfem_bq.problem.methods import DG as DG, Hdiv as Hdiv, Mini as Mini, TaylorHood as TaylorHood
    from torchfem_bq.problem.regions import Region as Region
    from torchfem_bq.problem.scalars import Scalar as Scalar
    from torchfem_bq.runs.accuracy.converge import converge as converge
    from torchfem_bq.runs.branches.driver import branch as branch
    from torchfem_bq.runs.doctor import doctor as doctor
    from torchfem_bq.runs.run import run_case as run_case
    from torchfem_bq.runs.sweeps.driver import sweep as sweep


def _listed_names() -> dict[str, str]:
    """The module of each name in that list, read from this file as `lazy_loader` reads a stub."""
    source = ast.parse(Path(__file__).read_bytes())
    (listing,) = (statement for statement in source.body if isinstance(statement, ast.If))
    imports = (statement for statement in listing.body if isinstance(statement, ast.ImportFrom))
    return {alias.name: str(statement.module) for statement in imports for alias in statement.names}


_MODULES = _listed_names()
__all__ = sorted([*_MODULES, "__version__"])

keep_children_to_one_thread()


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
