"""What the steady equations leave open: rigid motions that nothing brakes, and a temperature that no wall holds.

A run in time would keep its momentum in these motions, and its heat, so the iteration does too. Where a force pushes a
motion there is no steady state to help to: a drift is then refused, and a rotation does not count as open.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow

_ROUND = 1e-3  # how far the walls and the forces may depart from symmetry about an axis
_IMBALANCE = 1e-3  # of the heat that passes; less can be the error of quadrature


@dataclass(frozen=True, eq=False)
class Mode:
    """A `direction` in the unknowns of a `field`, and the `measure` that says how much of it a state has.

    A `drift` along a periodic axis is open only while there is no pattern for it to carry along.
    """

    field: str
    direction: Tensor
    measure: Tensor
    drift: bool = False


@torch.no_grad()
def rigid_motions(flow: Flow, velocity: Unknowns, at: At) -> list[Mode]:
    momentum = flow.momentum
    braked = any(patch.kind != "slip" or patch.friction for patch in flow.patches)
    if braked or momentum.darcy or momentum.forchheimer:
        return []
    rule = flow.quadrature
    force = at.data(momentum.force) if momentum.force else torch.zeros_like(rule.x)
    candidates = [(motion, True) for motion in _drifts(flow, at)] + [(motion, False) for motion in _turns(flow, at)]
    modes = []
    for motion, drift in candidates:
        values = flow.basis.values(motion)
        push = rule.integrate((values * force).sum(0)).abs()
        if push <= (1e-6 if drift else _ROUND) * rule.integrate(values.norm(dim=0) * force.norm(dim=0)):
            modes.append(_mode("u", flow.basis, velocity, motion, drift))
        elif drift:
            raise InputError(
                "fluid.force pushes the fluid along a periodic axis, and nothing brakes it: give it a no-slip wall, "
                "friction or drag, or run it in time with inertia"
            )
    return modes


@torch.no_grad()
def temperature_level(flow: Flow, temperature: Unknowns, load: Tensor) -> list[Mode]:
    """The constant, if no wall has a temperature. `load` has the heat source and the given heat fluxes."""
    heat = flow.heat
    if heat is None or heat.values.nonzero:
        return []
    advice = "a steady temperature needs a boundary with a temperature"
    if load.any() and _fluid_passes(flow):
        raise InputError(f"{advice} where heated fluid passes through: give the inflow one")
    net = float((load * heat.basis.space.one).sum())
    if abs(net) > _IMBALANCE * float(load.abs().sum()):
        raise InputError(f"{advice}, or heat fluxes and sources that add up to zero: they add up to {net:.4g}")
    return [_mode("T", heat.basis, temperature, heat.basis.space.one)]


class Deflation:
    """Solves A x = b up to the `measures`, for an x that has none of them. Both are columns, (unknowns, modes)."""

    def __init__(self, directions: np.ndarray, measures: np.ndarray) -> None:
        self._measures = np.linalg.qr(measures)[0]
        self._directions = directions @ np.linalg.inv(self._measures.T @ directions)
        self.count = directions.shape[1]

    @property
    def pins(self) -> np.ndarray:
        """Unknowns that leave no mode open if they are held."""
        return scipy.linalg.qr(np.linalg.qr(self._directions)[0].T, mode="r", pivoting=True)[1][: self.count]

    def balanced(self, rhs: np.ndarray) -> np.ndarray:
        """Without the net force or heat that rounding leaves, and that no change could cancel."""
        return rhs - self._measures @ (self._directions.T @ rhs)

    def product(self, matrix: Any, x: np.ndarray) -> np.ndarray:
        """The action of a regular matrix that has the wanted solution for a `balanced` right-hand side."""
        amounts = self._measures.T @ x
        return self.balanced(matrix @ (x - self._directions @ amounts)) + self._measures @ amounts


def _mode(field: str, basis: Basis[Quadrature], unknowns: Unknowns, coefficients: Tensor, drift: bool = False) -> Mode:
    measure = basis.integrate(Integrand(basis.values(coefficients)))
    return Mode(field, unknowns.fit(coefficients), unknowns.restrict(measure), drift)


def _drifts(flow: Flow, at: At) -> Iterator[Tensor]:
    momentum = flow.momentum
    across = [momentum.on(patch.facets).points.normal for patch in flow.patches]
    across += [at.data(momentum.buoyancy)] if momentum.buoyancy else []
    for period in flow.mesh.periods():
        axis = (period / period.norm())[:, None, None]
        if all((axis * each).sum(0).abs().max() <= 1e-6 * each.abs().max() for each in across):
            yield axis[:, 0] * flow.space.one


def _turns(flow: Flow, at: At) -> Iterator[Tensor]:
    """The rotations about the centre that slip walls let pass, and on which buoyancy does no work."""
    space, rule, momentum = flow.space, flow.quadrature, flow.momentum
    if space.broken or momentum.constraints.oblique is None:
        return
    dim = flow.mesh.dim
    axes = torch.eye(3, dtype=rule.x.dtype, device=rule.x.device)[2 if dim == 2 else 0 :]

    def turned(arms: Tensor) -> Tensor:
        """Each axis times `arms`, (axes, dim, points)."""
        padded = torch.nn.functional.pad(arms, (0, 0, 0, 3 - dim))
        return torch.linalg.cross(axes[:, :, None], padded[None], dim=1)[:, :dim]

    arms = space.points - rule.mean(rule.x)[:, None]
    turns = torch.stack([space.from_nodes(turn) for turn in turned(arms / arms.norm(dim=0).max())])
    walls = len(space.nodes_on(flow.mesh.outer))
    faults = [torch.stack([turn - momentum.constraints.project(turn) for turn in turns]) / walls**0.5]
    faults += [turned((period / period.norm())[:, None]) for period in flow.mesh.periods()]
    if momentum.buoyancy and (buoyancy := at.data(momentum.buoyancy)).any():
        work = torch.stack([(flow.basis.values(turn) * buoyancy).sum(0) for turn in turns])
        faults.append(work * (rule.weights / rule.measure).sqrt() / buoyancy.abs().max())
    flat = torch.cat([fault.flatten(1) for fault in faults], 1)
    squares, mixes = torch.linalg.eigh(flat @ flat.T)
    yield from torch.tensordot(mixes.T[squares < _ROUND**2], turns, 1)


def _fluid_passes(flow: Flow) -> bool:
    if flow.momentum.open:
        return True
    velocity = flow.momentum.values(0.0)
    for patch in (patch for patch in flow.patches if patch.kind == "given" and not patch.inside):
        wall = flow.momentum.on(patch.facets)
        values = wall.values(velocity)
        if (values * wall.points.normal).sum(0).abs().max() > 1e-2 * values.abs().max():
            return True
    return False
