"""Particles that the flow carries along."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.fem.locate import first_cells
from torchfem_bq.fem.quadrature import facet_normals, points_in
from torchfem_bq.fem.walk import Moved, Positions, ShapeFunctions, Walk
from torchfem_bq.flow.boundaries.patches import Patch, both_sides
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution

_CFL = 0.5  # of a sub-step, by the spacing of the nodes and the highest velocity in the particle's cell
_MANY = 10_000  # sub-steps in one step, which take a minute or so
_VALUES_AT_ONCE = 2**20  # of the shape functions, which limits the memory
_CORNER = 0.45  # between a facet's unit normal and the mean one at a vertex. Two facets then meet at over 52 degrees.


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles at a `time`, with the coefficients of the `velocity` at that time.

    They lie in `cells`, at the `reference` coordinates, (dim, particles). `exit_times` is infinite until they leave.
    """

    time: float
    velocity: Tensor
    cells: Tensor
    reference: Tensor
    exit_times: Tensor


class _Sample(NamedTuple):
    """The `velocity` at some particles, and the `longest` sub-step there. The unit of time is the flow's step."""

    velocity: Tensor
    longest: Tensor


class Advection:
    """Moves particles through the fluid of a model in one process.

    Within a step of the flow, the velocity is linear in time. Each particle takes sub-steps of its own length, by the
    classical Runge-Kutta method.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        mesh = model.mesh
        self._walk = Walk(mesh)
        like = mesh.points.new_empty(0, dtype=self._walk.dtype)
        self._space = model.momentum.space
        element = self._space.element
        host = mesh.reference.lagrange(element.full_degree, equispaced=mesh.reference.simplex)
        self._shapes = ShapeFunctions(mesh.reference, host, like)
        self._from_host = None
        if mesh.reference.simplex or element.enriched:
            self._from_host = like.new_tensor(element.tabulate(np.asarray(host.points))[0].T)
        self._reach = _CFL / (element.degree + element.enriched)
        self._batch = max(_VALUES_AT_ONCE // max(host.dim, mesh.cells.shape[1]), 1)

        self._walls = mesh.cells.new_zeros(len(mesh.cells) * len(mesh.reference.facets), dtype=torch.bool)
        for patch, facets in model.wetted.items():
            self._walls[facets] = patch.kind != "outflow"
        self._slants = {patch: _slant(model, patch) for patch in model.wetted if patch.velocity}

    def released(self, points: Tensor, state: Solution) -> Particles:
        """Particles at `points`, (particles, dim), which must lie in the fluid."""
        mesh = self._model.mesh
        if points.ndim != 2 or points.shape[1] != mesh.dim or not len(points):
            raise InputError(f"the points must have the shape (count, {mesh.dim}), not {tuple(points.shape)}")
        if not points.isfinite().all():
            raise InputError(f"the point {points[~points.isfinite().all(1)][0].tolist()} is not finite")
        fluid = self._model.materials.fluid
        cells, reference = first_cells(mesh, points, preferred=fluid)
        if not fluid[cells].all():
            first = int((~fluid[cells]).nonzero()[0])
            name = next(name for name, members in self._model.materials.cells.items() if members[cells[first]])
            raise InputError(f"the point {points[first].tolist()} is in the solid {name!r}")
        coordinates = torch.tensor(reference.T, dtype=self._walk.dtype, device=cells.device)
        never = torch.full_like(coordinates[0], math.inf)
        return Particles(state.time, state.velocity.coefficients.detach(), cells, coordinates, never)

    def points(self, particles: Particles) -> Tensor:
        """Where they are, (particles, dim), in the precision of the walk."""
        batches = zip(particles.cells.split(self._batch), particles.reference.split(self._batch, 1))
        return torch.cat([self._walk.coordinates(self._walk.positions(*batch)).T for batch in batches])

    @torch.no_grad()
    def carried(self, particles: Particles, state: Solution) -> Particles:
        """The particles after the step that has led to `state`."""
        velocity = state.velocity.coefficients.detach()
        length = state.time - particles.time
        levels = torch.cat([particles.velocity, velocity]).T.to(self._walk.dtype).contiguous() * length
        sample = partial(self._sample, levels)
        move = partial(self._walk, walls=self._walls_in_step(particles, state))
        cells = particles.cells.clone()
        reference = particles.reference.clone()
        exit_times = particles.exit_times.clone()
        for batch in exit_times.isinf().nonzero()[:, 0].split(self._batch):
            if len(batch):
                positions = self._walk.positions(cells[batch], reference[:, batch])
                exit_times[batch] = particles.time + length * _integrate(positions, sample, move)
                cells[batch] = positions.cells
                reference[:, batch] = positions.reference
        return Particles(state.time, velocity, cells, reference, exit_times)

    def _sample(self, levels: Tensor, positions: Positions, time: Tensor) -> _Sample:
        """`levels` has the velocity's coefficients before and after the step, (coefficients, 2 dim)."""
        shapes = self._shapes(positions.reference)
        if self._from_host is not None:
            shapes = self._from_host @ shapes
        dofs = self._space.dofs.index_select(1, positions.cells).T
        local = levels.index_select(0, dofs.flatten()).unflatten(0, dofs.shape)
        before, after = (shapes.T[:, None] @ local)[:, 0].T.chunk(2)
        crossing = local.view(len(local), -1, len(before)) @ positions.inverse_jacobian.permute(2, 1, 0)
        return _Sample(before.lerp(after, time), self._reach / crossing.abs().amax((1, 2)))

    def _walls_in_step(self, particles: Particles, state: Solution) -> Tensor:
        """Which facets hold particles back. One with a given velocity does, unless that takes fluid through it."""
        if not self._slants:
            return self._walls
        walls = self._walls.clone()
        rounding = 1e-6 * state.velocity.coefficients.abs().max()
        for patch, slant in self._slants.items():
            assert patch.velocity is not None
            rule = self._model.facet_rule(patch)
            for time in (particles.time, state.time) if "t" in patch.velocity.variables else (state.time,):
                given = patch.velocity(rule.x, t=time)
                outward = (given * rule.normal).sum(0)
                through = outward.abs() if patch.inside else outward
                facets = patch.facets[(through > slant * given.norm(dim=0) + rounding).any(0)]
                walls[both_sides(self._model.mesh, facets) if patch.inside else facets] = False
        return walls


def _integrate(
    positions: Positions, sample: Callable[[Positions, Tensor], _Sample], move: Callable[[Positions, Tensor], Moved]
) -> Tensor:
    """Move the `positions` in place, from the time 0 to 1. Returns the times at which they leave, or infinity."""
    remaining = torch.ones_like(positions.x[0])
    limits = remaining.clone()
    exit_times = torch.full_like(remaining, math.inf)
    for count in itertools.count():
        active = remaining.nonzero()[:, 0]
        if not len(active):
            break
        start = positions.select(active)
        time = 1 - remaining[active]
        first, longest = sample(start, time)
        if not count and longest.min() * _MANY < 1:
            notice(
                f"the tracers need over {_MANY:,} sub-steps in one step of the flow, which takes long: they must "
                "follow every turn, also of a steady flow"
            )
        step = longest.minimum(limits[active])
        second = sample(move(start, step / 2 * first).positions, time + step / 2).velocity
        third = sample(move(start, step / 2 * second).positions, time + step / 2).velocity
        fourth, longest = sample(move(start, step * third).positions, time + step)
        displacement = step / 6 * (first + 2 * (second + third) + fourth)
        end, unused, have_left = move(start, displacement)

        # A sub-step that has led into a much smaller or faster cell is taken again, at the length that suits that.
        limits[active] = longest
        kept = (step <= 2 * longest).nonzero()[:, 0]
        accepted = active[kept]
        positions.assign(accepted, end.select(kept))
        exits = time + step * (1 - unused.norm(dim=0) / displacement.norm(dim=0)).clamp(min=0)
        exit_times[accepted] = torch.where(have_left, exits, math.inf)[kept]
        remaining[accepted] = torch.where(have_left, 0, remaining[active] - step)[kept]
        limits = limits.minimum(remaining)
    return exit_times


def _slant(model: Model, patch: Patch) -> Tensor:
    """For each facet, the angle by which it may be inclined to the smooth wall that the patch stands for.

    A velocity along that wall passes through the facets by as much.
    """
    mesh = model.mesh
    cells, local = mesh.split(patch.facets)
    corners = mesh.reference.vertices[mesh.reference.facets][local.cpu().numpy()]
    normals = facet_normals(points_in(mesh, cells, corners), local)[0].detach()
    vertices = mesh.facet_vertices(patch.facets).T
    sums = normals.new_zeros(mesh.dim, len(mesh.points)).index_add_(1, vertices.flatten(), normals.flatten(1))
    kinks = (normals - normalize(sums[:, vertices], dim=0)).norm(dim=0)
    # Curved facets also wind about the wall between their vertices.
    return 2 * (kinks * (kinks < _CORNER)).amax(0) + (1e-4 if mesh.order == 1 else 1e-2)
