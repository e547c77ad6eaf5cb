"""Particles that the flow carries along."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE
from torchfem_bq.fem.locate import first_cells
from torchfem_bq.fem.quadrature import facet_normals, points_in
from torchfem_bq.fem.solenoidal import DivergenceCorrection
from torchfem_bq.fem.walk import Positions, ShapeFunctions, Walk
from torchfem_bq.flow.boundaries.patches import Patch, both_sides
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution

_CFL = 0.5  # of a sub-step, by the spacing of the nodes and the highest velocity in the particle's cell
_TURN = 0.125  # the angle by which the flow in that cell may turn or shear in a sub-step
_MANY = 10_000  # sub-steps in one step, which take a minute or so
_VALUES_AT_ONCE = 2**20  # of the shape functions, which limits the memory
_CORNER = 0.45  # between a facet's unit normal and the mean one at a vertex. Two facets then meet at over 52 degrees.


@dataclass(frozen=True, eq=False)
class Particles:
    """Particles in `cells`, at `reference` coordinates, (dim, particles). Their `exit_times` are infinite at first.

    At their `time`, the flow has the coefficients `velocity`, and the `correction` of its divergence.
    """

    cells: Tensor
    reference: Tensor
    exit_times: Tensor
    time: float
    velocity: Tensor
    correction: Tensor | None


class _Step(NamedTuple):
    """What holds in one step of the flow, whose length is the unit of time.

    `velocities` and `corrections` have those before and after it side by side, on the last axis.
    """

    velocities: Tensor
    corrections: Tensor | None
    walls: Tensor


class Advection:
    """Moves particles through the fluid of a model in one process.

    Within a step of the flow, the velocity is linear in time. Each particle takes sub-steps of its own length, by the
    classical Runge-Kutta method. A continuous velocity of low degree has its divergence taken out first, or particles
    would drift across the streamlines.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        mesh = model.mesh
        if mesh.axisymmetric:
            raise InputError("an axisymmetric flow has no tracers: its stream function shows where the fluid goes")
        self._walk = Walk(mesh)
        like = mesh.points.new_empty(0, dtype=self._walk.dtype)
        self._space = model.momentum.space
        element = self._space.element
        host = mesh.reference.lagrange(element.full_degree, equispaced=mesh.reference.simplex)
        self._shapes = ShapeFunctions(mesh.reference, host, like)
        self._from_host = None
        if mesh.reference.simplex or element.enriched:
            self._from_host = like.new_tensor(element.tabulate(np.asarray(host.points))[0].T)
        # A jump of the velocity costs the method its order.
        self._reach = _CFL / (element.degree + element.enriched) / (2 if self._space.broken else 1)
        self._batch = max(_VALUES_AT_ONCE // max(host.dim, mesh.cells.shape[1]), 1)

        self._walls = mesh.cells.new_zeros(len(mesh.cells) * len(mesh.reference.facets), dtype=torch.bool)
        for patch, facets in model.wetted.items():
            self._walls[facets] = patch.kind != "outflow"
        self._slants = {patch: _slant(model, patch) for patch in model.wetted if patch.velocity}
        self._correction = None
        if not self._space.broken and element.degree <= HIGHEST_DENSE_DEGREE:
            self._correction = DivergenceCorrection(model.momentum.basis, self._walls, like)

    @torch.no_grad()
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
        return self.in_state(Particles(cells, coordinates, never, state.time, state.velocity.coefficients, None), state)

    @torch.no_grad()
    def in_state(self, particles: Particles, state: Solution) -> Particles:
        """The particles where they are, but in another state of the flow."""
        velocity = state.velocity.coefficients.detach()
        correction = self._correction(velocity) if self._correction else None
        return replace(particles, time=state.time, velocity=velocity, correction=correction)

    def points(self, particles: Particles) -> Tensor:
        """Where they are, (particles, dim), in the precision of the walk."""
        batches = zip(particles.cells.split(self._batch), particles.reference.split(self._batch, 1))
        return torch.cat([self._walk.coordinates(self._walk.positions(*batch)).T for batch in batches])

    @torch.no_grad()
    def carried(self, particles: Particles, state: Solution) -> Particles:
        """The particles after the step that has led to `state`."""
        later = self.in_state(particles, state)
        length = later.time - particles.time
        velocities = length * torch.cat([particles.velocity.T, later.velocity.T], 1).to(self._walk.dtype)
        corrections = None
        if particles.correction is not None and later.correction is not None:
            corrections = length * torch.cat([particles.correction, later.correction], 2).to(velocities)
        step = _Step(velocities, corrections, self._walls_in_step(particles, state))
        cells = particles.cells.clone()
        reference = particles.reference.clone()
        exit_times = particles.exit_times.clone()
        inside = exit_times.isinf().nonzero()[:, 0]
        for batch in inside.split(self._batch) if len(inside) else ():
            positions = self._walk.positions(cells[batch], reference[:, batch])
            exit_times[batch] = particles.time + length * self._integrate(step, positions)
            cells[batch] = positions.cells
            reference[:, batch] = positions.reference
        return replace(later, cells=cells, reference=reference, exit_times=exit_times)

    def _integrate(self, step: _Step, positions: Positions) -> Tensor:
        """Move the `positions` in place, from the time 0 to 1. Returns the times at which they leave, or infinity."""
        limits = self._longest(step, positions)
        if limits.min() * _MANY < 1:
            notice(
                f"the tracers need over {_MANY:,} sub-steps in one step of the flow, which takes long: they must "
                "follow every turn, also of a steady flow"
            )
        remaining = torch.ones_like(limits)
        exit_times = torch.full_like(limits, math.inf)
        while len(active := remaining.nonzero()[:, 0]):
            start = positions.select(active)
            time = 1 - remaining[active]
            length = limits.minimum(remaining)[active]
            displacement, last_stage = self._runge_kutta(step, start, time, length)
            end, unused, have_left, distance = self._walk(start, displacement, step.walls)

            # A sub-step that has led into or over much smaller or faster cells is taken again, and shorter.
            longest = self._longest(step, last_stage)
            is_kept = (length <= 2 * longest) & (distance <= 2 * self._reach)
            limits[active] = torch.where(is_kept, longest, length / 2)
            kept = is_kept.nonzero()[:, 0]
            positions.assign(active[kept], end.select(kept))
            exits = time + length * (1 - unused.norm(dim=0) / displacement.norm(dim=0)).clamp(min=0)
            exit_times[active[kept]] = torch.where(have_left, exits, math.inf)[kept]
            remaining[active[kept]] = torch.where(have_left, 0, remaining[active] - length)[kept]
        return exit_times

    def _runge_kutta(self, step: _Step, start: Positions, time: Tensor, length: Tensor) -> tuple[Tensor, Positions]:
        """The displacement in one sub-step, and the positions of its last stage."""
        slopes = [self._velocity(step, start, time)]
        for lead in (length / 2, length / 2, length):
            stage = self._walk(start, lead * slopes[-1], step.walls).positions
            slopes.append(self._velocity(step, stage, time + lead))
        return length / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]), stage

    def _velocity(self, step: _Step, positions: Positions, time: Tensor) -> Tensor:
        shapes = self._shapes(positions.reference)
        if self._from_host is not None:
            shapes = self._from_host @ shapes
        before, after = (shapes.T[:, None] @ self._local(step, positions))[:, 0].T.chunk(2)
        velocity = before.lerp(after, time)
        if self._correction is None or step.corrections is None:
            return velocity
        before, after = self._correction.at(positions, step.corrections.index_select(0, positions.cells))
        correction = before.lerp(after, time)
        # The correction slips along walls. It must not move what is at rest, or turn the flow round.
        share = (velocity.square().sum(0) / correction.square().sum(0)).sqrt() / 2
        return velocity + share.nan_to_num(0).clamp(max=1) * correction

    def _longest(self, step: _Step, positions: Positions) -> Tensor:
        """The longest sub-step from each position."""
        nodal = self._local(step, positions).view(len(positions.cells), -1, len(positions.x))
        low, high = (positions.inverse_jacobian.permute(2, 0, 1).contiguous() @ nodal.mT).aminmax(dim=2)
        return (self._reach / high.abs().maximum(low.abs())).minimum(_TURN / (high - low).abs()).amin(1)

    def _local(self, step: _Step, positions: Positions) -> Tensor:
        """The velocities' coefficients in each particle's cell, (particles, functions, 2 dim)."""
        dofs = self._space.dofs.index_select(1, positions.cells).T
        return step.velocities.index_select(0, dofs.flatten()).unflatten(0, dofs.shape)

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
    inner = model.facet_rule(patch).normal
    bends = (inner - inner.mean(1, keepdim=True)).norm(dim=0).amax(0)
    return 2 * (kinks * (kinks < _CORNER)).amax(0) + bends / 4 + 1e-4
