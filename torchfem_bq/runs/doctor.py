"""Checking an installation: each fast kernel against its twin in torch, and small flows against exact ones."""

import math
import platform
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch

from torchfem_bq._version import __version__
from torchfem_bq.base.context import set_to
from torchfem_bq.base.devices import usable_device
from torchfem_bq.base.exceptions import InputError, Notice, SolveError
from torchfem_bq.codegen.cuda.nvrtc import CompileError, compiled
from torchfem_bq.codegen.cuda.source import Program
from torchfem_bq.codegen.pointwise import sparse_programs
from torchfem_bq.codegen.trust import EXAMINATION, Examination, runtime_of
from torchfem_bq.diagnostics.errors import errors
from torchfem_bq.diagnostics.norms import rms_velocity
from torchfem_bq.diagnostics.nusselt import nusselt
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.mesh.generators import box
from torchfem_bq.problem.boundaries import Wall
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.methods import TaylorHood
from torchfem_bq.solvers.transient.integrator import Integrator
from torchfem_bq.solvers.transient.run import Run

_LPS: dict[str, Any] = {"lps_velocity": "h/(2*speed)", "lps_temperature": "h/(2*speed)"}
_BDF2 = {"scheme": "pressure-correction", "tolerance": 1e-11}  # So small a tolerance calls for Schwarz.
_REPLAYED = {"step": 5e-4, "time_tolerance": None}  # So many steps are recorded, which on a GPU gives graphs.
_FLOWS: list[tuple[str, TaylorHood, dict[str, Any]]] = [
    ("triangle", TaylorHood(degree=3), _BDF2),
    ("quadrilateral", TaylorHood(enriched=True, **_LPS), _BDF2),
    ("tetrahedron", TaylorHood(), _BDF2),
    ("hexahedron", TaylorHood(), _BDF2 | _REPLAYED),
    ("hexahedron", TaylorHood(degree=5, lps_coarse_degree=3, **_LPS), {"scheme": "explicit"} | _REPLAYED),
]
_ERROR = 0.01  # of the velocity. These meshes and steps leave less.


def doctor(device: str = "cpu", architecture: str | None = None) -> dict[str, Any]:
    """Do what `torchfem-bq doctor` does: try each fast kernel against its twin in torch, in small runs.

    On a GPU the graphs of time steps are tried too, and are listed among the kernels.

    The result has "ok", the "system", the "runs" with their errors, and the "kernels". Each of those has a "name" and a
    "fault", and for CUDA its "registers" and the bytes of its "spills".

    Args:
        device: Such as "cpu" or "cuda".
        architecture: Such as "sm_90". The kernels are also compiled for that GPU, which need not be there.

    Examples:
        >>> bq.doctor()["ok"]  # doctest: +SKIP
        True
    """
    place = usable_device(device, torch.float64)
    examination = Examination()
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always", Notice)
        runtime = runtime_of(place)
    problems = [str(each.message) for each in notices]
    if runtime is None and place.type != "cpu" and not problems:
        problems.append(f"{place} has no fused kernels")
    architecture = architecture or (runtime.architecture if runtime else None)
    if architecture:
        _require_compiler(architecture)
    with set_to(EXAMINATION, examination), warnings.catch_warnings(action="ignore", category=Notice):
        runs = [_shear_wave(place, *flow) for flow in _FLOWS]
    programs = examination.programs | (sparse_programs() if architecture and not runtime else {})
    names = dict.fromkeys([*examination.faults, *programs])
    kernels = [_kernel(name, examination.faults.get(name), programs.get(name), architecture) for name in names]
    ok = not (problems or any(each["fault"] for each in (*runs, *kernels)))
    return {"ok": ok, "problems": problems, "system": system(place), "runs": runs, "kernels": kernels}


def system(device: torch.device) -> dict[str, Any]:
    """What a report of a fault should say of the installation."""
    facts: dict[str, Any] = {
        "torchfem-bq": __version__,
        "python": platform.python_version(),
        "torch": torch.__version__,
    }
    for package in ("llvmlite", "cuda-bindings", "torch-scatter"):
        with suppress(PackageNotFoundError):
            facts[package] = version(package)
    facts |= {"platform": platform.platform(), "threads": torch.get_num_threads(), "device": str(device)}
    if runtime := runtime_of(device):
        facts |= {"gpu": runtime.name, "architecture": runtime.architecture, "cuda": torch.version.cuda}
    return facts


def _shear_wave(device: torch.device, cell_type: str, method: TaylorHood, options: dict[str, Any]) -> dict[str, Any]:
    """It fades between two plates, whose conduction it does not disturb."""
    name = f"{options['scheme']} on the {cell_type} of degree {method.degree}"
    planar = cell_type in ("triangle", "quadrilateral")
    across = "y" if planar else "z"
    cells = [2, 6] if planar else [1, 1, 6 if method.degree < 5 else 2]
    mesh = box(cells, cell_type=cell_type, periodic=["x"] if planar else ["x", "y"]).to(device)
    walls = {"bottom": Wall(temperature=1), "top": Wall(temperature=0)}
    model = Model(mesh, Fluid(1, 1, buoyancy="up"), walls, method)
    velocity: list[Any] = [f"sin(pi*{across})*exp(-pi^2*t)", *[0] * (mesh.dim - 1)]
    start = initial_solution(model, {"velocity": velocity, "temperature": f"1 - {across}"})
    options = {"step": 0.01, "time_tolerance": 0.01} | options
    try:
        state = Run(Integrator(model, start, **options), 0.05).finish()
    except SolveError as failure:
        return {"name": name, "error": None, "fault": f"has failed ({failure})"}
    gaps = (
        errors(state, velocity=velocity)["velocity_l2"] / float(rms_velocity(state)),
        float(nusselt(state, "bottom", "top")) - 1,
    )
    error = math.hypot(*gaps)
    return {"name": name, "error": error, "fault": None if error < _ERROR else "is wrong"}


def _kernel(
    name: str, fault: str | None, program: Callable[[], Program] | None, architecture: str | None
) -> dict[str, Any]:
    facts: dict[str, Any] = {"name": name, "fault": fault, "registers": None, "spills": None}
    if program and architecture:
        try:
            _, facts["registers"], facts["spills"] = compiled(program(), architecture)
        except CompileError as error:
            facts["fault"] = fault or str(error)
    return facts


def _require_compiler(architecture: str) -> None:
    try:
        compiled(Program("", 0, 0), architecture)
    except CompileError as error:
        raise InputError(f"{error}. An architecture is written as sm_80") from None
    except Exception as error:  # A missing library fails as its loader likes.
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"the CUDA kernels cannot be compiled for {architecture!r} ({cause}). That needs "
            "a CUDA build of torch or: pip install cuda-bindings nvidia-cuda-nvrtc"
        ) from None
