"""Meshes, exact solutions and case files that several tests share."""

import math
import subprocess
import sys
import warnings
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfem_bq as bq
from torchfem_bq.flow import forms
from torchfem_bq.flow.data.manufactured import Manufacture
from torchfem_bq.flow.form import Form, Lps
from torchfem_bq.mesh.triangulation import Triangulation

CELL_TYPES = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
# After these lines, Python finds neither VTK nor MKL.
BARE = 'import sys\nsys.modules.update(dict.fromkeys(["vtk", "vtkmodules", "pyvista", "pypardiso", "mkl"]))\n'
LPS = {"lps_velocity": "h/(2*speed)", "lps_temperature": "h/(2*speed)"}


def rates(errors):
    """Orders of convergence between errors whose step or cell size halves."""
    return [math.log2(coarse / fine) for coarse, fine in pairwise(errors)]


@cache
def symmetries(cell):
    """The vertex permutations that map a reference cell onto itself, mirrored ones included."""
    edges = {frozenset(edge) for edge in cell.entities[1]}
    orders = permutations(range(len(cell.vertices)))
    return np.array([p for p in orders if all(frozenset(p[v] for v in edge) in edges for edge in edges)])


def shuffled(mesh, seed=0):
    """The same straight mesh with its points and cells renumbered, and each cell turned or mirrored at random."""
    mesh = mesh._triangulation
    random, cell = np.random.default_rng(seed), mesh.reference
    points, cells = (torch.as_tensor(random.permutation(len(x))) for x in (mesh.points, mesh.cells))
    turns = torch.as_tensor(random.choice(symmetries(cell), len(cells)))
    new = Triangulation(mesh.points[points.argsort()], points[mesh.cells[cells].gather(1, turns)], mesh.cell_type)

    def same(facets):
        wanted = {frozenset(row) for row in points[mesh.facet_vertices(facets)].tolist()}
        return new.outer[[frozenset(row) in wanted for row in new.facet_vertices(new.outer).tolist()]]

    boundaries = {name: same(facets) for name, facets in mesh.boundaries.items()}
    periodic = tuple((same(a), same(b)) for a, b in mesh.periodic)
    return bq.Mesh(replace(new, boundaries=boundaries, periodic=periodic))


def rough_box(cells, cell_type):
    return shuffled(bq.box(cells, cell_type=cell_type).distorted(0.12))


def forced_flow(mesh, fluid, exact, method=None, **conditions):
    """A flow that `exact` solves, with its values on the boundaries that have no other condition."""
    fluid = Manufacture(mesh._triangulation, exact).fluid(fluid)
    wall = bq.Wall(velocity=exact["velocity"], temperature=exact.get("temperature"))
    return bq.Flow(mesh, fluid, dict.fromkeys(mesh.boundaries, wall) | conditions, method)


def simulate(flow, start=None, *, end, steady_tolerance=None, **options):
    """Run on the torch kernels, which need no compiling."""
    options = {"kernels": "torch", "tolerance": 1e-10} | options
    return bq.Simulation(flow, start, **options).run(end, steady_tolerance=steady_tolerance)


def slow_for(values, *chosen):
    """The `values` of a test's one parameter, with the mark `slow` on the `chosen` ones."""
    return [pytest.param(each, marks=[pytest.mark.slow] * (each in chosen)) for each in values]


def hits(simulation, name):
    """How often replays have taken the place of the function with that name."""
    variants = simulation._integrator.programs.variants
    return sum(sum(each.programs.values()) for key, each in variants.items() if key[0].__name__ == name)


def heated_layer(mesh=None, offset=0.0, reference=0.0, rayleigh=1e4, method=None):
    """A small Rayleigh-Benard problem: the flow and its start."""
    mesh = mesh or bq.box([6, 4], size=[1.5, 1])
    fluid = replace(bq.Fluid.free_fall(rayleigh, 0.71), reference_temperature=reference)
    walls = {"bottom": bq.Wall(temperature=offset + 0.5), "top": bq.Wall(temperature=offset - 0.5)}
    flow = bq.Flow(mesh, fluid, walls, method or bq.TaylorHood(grad_div=0.1))
    return flow, flow.state(temperature=f"{offset} + 0.5 - y + 0.2*cos(2*x + 0.3)*sin(pi*y)")


SMALL = {"n": 3, "ra": 1e4, "time.step": 0.25, "time.end": 1, "output.pictures": False, "solver.kernels": "torch"}
SMALL |= {"method.degree": 2, "method.grad_div": 0.1}


def flags(settings):
    return [
        f"--set={key}={str(value).lower() if isinstance(value, bool) else value}" for key, value in settings.items()
    ]


def command(*arguments, **options):
    """Run the command in a process of its own, as a user does."""
    line = [sys.executable, "-m", "torchfem_bq", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


def run_fault(name, folder, settings=None):
    """The summary of a case in data/faults."""
    settings = {"output.pictures": False} | (settings or {})
    case = Path(__file__).parent / f"data/faults/{name}.toml"
    return bq.run_case(case, settings, out=folder, overwrite=True, quiet=True)


@contextmanager
def notices():
    """A list that has the texts of the notices given within, once this ends."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bq.Notice)
        yield texts
    texts += [str(each.message) for each in caught if each.category is bq.Notice]


def transport_form(points, components, mass, diffusivity, wind=None, grad_div=0.0, lps=None, symmetric=False):
    """The thesis' form for the velocity or a scalar."""
    parts = [(forms.mass, mass), (forms.symmetric_diffusion if symmetric else forms.diffusion, diffusivity)]
    parts += [] if wind is None else [(forms.convection, wind)]
    parts += [(forms.grad_div, grad_div)] if grad_div else []
    return Form(points, components, tuple(parts), lps and Lps(*lps))


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
