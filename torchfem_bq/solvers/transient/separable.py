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
from torchfem_bq.linalg.separable import FastDiagonalisation
from torchfem_bq.mesh.reference import Array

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
        if equation.constraints.oblique is not None or not free.any(1).all():
            return None
        stiffnesses = [factor.stiffness for factor in extrusion.factors]
        masses = [scipy.sparse.diags_array(factor.lumped_mass) for factor in extrusion.factors]
        masks = free[:1] if (free == free[:1]).all() else free
        solvers = [_solver(extrusion, stiffnesses, masses, extrusion.free(mask), dtype) for mask in masks]
        if not all(solvers):
            return None
        solve = cls(list(filter(None, solvers)))
        return solve if _inverts(lambda load: solve(1.0, 0.0, load), (mass * free).mul, free) else None

    def __call__(self, mass_factor: Tensor | float, diffusivity: Tensor | float, load: Tensor) -> Tensor:
        parts = zip(self._solvers, load.chunk(len(self._solvers)))
        return torch.cat([solve(rows, (mass_factor, diffusivity)) for solve, rows in parts])


@torch.no_grad()
def separable_projection(model: Model, velocities: Extrusion, apply: Map, dtype: torch.dtype) -> Map | None:
    """The inverse of B M^-1 B^T, whose action is `apply`, if that separates."""
    pressures = Extrusion.of(model.continuity.basis)
    if pressures is None or [each.axes for each in pressures.factors] != [each.axes for each in velocities.factors]:
        return None
    free = [velocities.free(mask) for mask in model.momentum.constraints.free]
    stiffnesses = []
    masses = []
    for place, (pressure, velocity) in enumerate(zip(pressures.factors, velocities.factors)):
        along = zip(velocity.axes, velocity.gradients)
        stiffnesses.append(sum(_square(pressure, velocity, each, free[axis][place]) for axis, each in along))
        across = next(axis for axis in range(model.mesh.dim) if axis not in velocity.axes)
        masses.append(_square(pressure, velocity, velocity.values, free[across][place]))
    everywhere = [np.ones(factor.size, bool) for factor in pressures.factors]
    solver = _solver(pressures, stiffnesses, masses, everywhere, dtype, singular=bool(model.closed_parts))
    return solver if solver and _inverts(solver, apply, model.continuity.one) else None


@torch.no_grad()
def separable_pressure(extrusion: Extrusion, massive: bool, apply: Map, unknown: Tensor) -> Map | None:
    """The inverse of the mass matrix if `massive`, or else of the Laplacian, if its `unknown` nodes separate."""
    stiffnesses = [factor.stiffness for factor in extrusion.factors]
    masses = [factor.products(factor.values, factor, factor.values) for factor in extrusion.factors]
    solver = _solver(
        extrusion, stiffnesses, masses, extrusion.free(unknown[0]), unknown.dtype, singular=bool(unknown.all())
    )
    if solver is None:
        return None
    solve = partial(solver, factors=(1.0, 0.0)) if massive else solver
    return solve if _inverts(solve, lambda x: apply(x) * unknown, unknown) else None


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
    """None if a factor is too large, or singular, as where a single cell between two walls has too many pressures."""
    try:
        return FastDiagonalisation(stiffnesses, masses, free, extrusion.places, extrusion.mirrors, dtype, singular)
    except np.linalg.LinAlgError:
        return None


def _inverts(solve: Map, apply: Map, free: Tensor) -> bool:
    """Whether `solve` undoes `apply`, for a random vector that is zero where `free` is."""
    noise = free.new_tensor(np.random.default_rng(0).normal(size=tuple(free.shape)))
    load = apply(free * noise)
    held = 1 - free
    solution = solve(load + held * noise * load.abs().max())
    gap = (apply(solution) - load).norm()
    return bool(gap <= _GAP * load.norm() and not (solution * held).any())
