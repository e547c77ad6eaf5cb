"""A flow's matrices on an extrusion, as Kronecker sums. Each solver must pass a trial before it is used."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.fem.extrusion import Extrusion, Subspace
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.linalg.separable import FastDiagonalisation, Modes
from torchfem_bq.mesh.reference import Array
from torchfem_bq.parallel.index_map import IndexMap

_GAP = 1e-4  # Rounding in float32 leaves less than this.


class SeparableDiffusion:
    """It inverts a lumped mass plus the diffusion whose mass across each derivative is lumped too.

    There is one of the `solvers` for all components, or one for each.
    """

    def __init__(self, solvers: list[FastDiagonalisation]) -> None:
        self._solvers = solvers

    @classmethod
    @torch.no_grad()
    def of(
        cls, equation: TransportEquation, mass: Tensor, extrusion: Extrusion, dtype: torch.dtype
    ) -> "SeparableDiffusion | None":
        """None if the boundary conditions do not separate."""
        free = equation.constraints.free
        whole = extrusion.index_map.gathered(free, everywhere=True)
        if equation.constraints.oblique is not None or not whole.any(1).all():
            return None
        stiffnesses = [factor.stiffness for factor in extrusion.factors]
        masses = [scipy.sparse.diags_array(factor.lumped_mass) for factor in extrusion.factors]
        masks = whole[:1] if (whole == whole[:1]).all() else whole
        solvers = [_solver(extrusion, stiffnesses, masses, extrusion.free(mask), dtype) for mask in masks]
        if not all(solvers):
            return None
        solve = cls(list(filter(None, solvers)))
        return (
            solve
            if _inverts(lambda load: solve(1.0, 0.0, load), (mass * free).mul, free, extrusion.index_map)
            else None
        )

    def __call__(self, mass_factor: Tensor | float, diffusivity: Tensor | float, load: Tensor) -> Tensor:
        parts = zip(self._solvers, load.chunk(len(self._solvers)))
        return torch.cat([solve(rows, (mass_factor, diffusivity)) for solve, rows in parts])


@torch.no_grad()
def separable_projection(model: Model, velocities: Extrusion, apply: Map, dtype: torch.dtype) -> Map | None:
    """The inverse of B M^-1 B^T, whose action is `apply`, if that separates."""
    pressures = Extrusion.of(model.continuity.basis)
    if pressures is None or [each.axes for each in pressures.factors] != [each.axes for each in velocities.factors]:
        return None
    free = [
        velocities.free(mask)
        for mask in velocities.index_map.gathered(model.momentum.constraints.free, everywhere=True)
    ]
    stiffnesses = []
    masses = []
    for place, (pressure, velocity) in enumerate(zip(pressures.factors, velocities.factors)):
        along = zip(velocity.axes, velocity.gradients)
        stiffnesses.append(sum(_square(pressure, velocity, each, free[axis][place]) for axis, each in along))
        across = next(axis for axis in range(model.mesh.dim) if axis not in velocity.axes)
        masses.append(_square(pressure, velocity, velocity.values, free[across][place]))
    everywhere = [np.ones(factor.size, bool) for factor in pressures.factors]
    solver = _solver(pressures, stiffnesses, masses, everywhere, dtype, singular=bool(model.closed_parts))
    return solver if solver and _inverts(solver, apply, model.continuity.one, pressures.index_map) else None


@torch.no_grad()
def separable_pressure(extrusion: Extrusion, massive: bool, apply: Map, unknown: Tensor) -> Map | None:
    """The inverse of the mass matrix if `massive`, or else of the Laplacian, if its `unknown` nodes separate."""
    stiffnesses = [factor.stiffness for factor in extrusion.factors]
    masses = [factor.products(factor.values, factor, factor.values) for factor in extrusion.factors]
    (whole,) = extrusion.index_map.gathered(unknown, everywhere=True)
    solver = _solver(extrusion, stiffnesses, masses, extrusion.free(whole), unknown.dtype, singular=bool(whole.all()))
    if solver is None:
        return None
    solve = partial(solver, factors=(1.0, 0.0)) if massive else solver
    return solve if _inverts(solve, lambda x: apply(x) * unknown, unknown, extrusion.index_map) else None


def _square(pressure: Subspace, velocity: Subspace, functions: Array, free: np.ndarray) -> Any:
    """C M^-1 C^T on one factor, where C tests some `functions` of the velocity by the pressure's."""
    tested = pressure.products(pressure.values, velocity, functions)
    return tested @ scipy.sparse.diags_array(free / velocity.lumped_mass) @ tested.T


def _solver(
    extrusion: Extrusion,
    stiffnesses: Sequence[Any],
    masses: Sequence[Any],
    free: list[np.ndarray],
    dtype: torch.dtype,
    singular: bool = False,
) -> FastDiagonalisation | None:
    """None if there are no modes, or too few for each rank to have some. All ranks must have the very same."""
    index_map = extrusion.index_map
    modes = index_map.communicator.from_root(Modes.of, stiffnesses, masses, free, extrusion.mirrors, singular)
    if modes is None or min(len(modes.eigenvalues), modes.eigenvalues[0].size) < index_map.communicator.size:
        return None
    return FastDiagonalisation(modes, extrusion.places, index_map, dtype)


def _inverts(solve: Map, apply: Map, free: Tensor, index_map: IndexMap) -> bool:
    """Whether `solve` undoes `apply`, for a random vector that is zero where `free` is."""
    whole = np.random.default_rng(0).normal(size=(len(free), index_map.total))
    noise = free.new_tensor(whole[:, index_map.ids.cpu().numpy()])
    load = apply(free * noise)
    load = load / index_map.communicator.max(load.abs().max())
    held = 1 - free
    solution = solve(load + held * noise)
    gap = apply(solution) - load
    moved = solution * held
    squares = index_map.dots((gap, gap), (load, load), (moved, moved)).tolist()
    return squares[0] <= _GAP**2 * squares[1] and not squares[2]
