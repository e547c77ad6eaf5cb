"""Patterns that are free to move: along a periodic axis, or about the centre of a round domain.

Newton's matrix is singular for such a pattern, except for the slight hold that the mesh has on it. So the corrector
keeps its phase, by a force along the motion which must stay as slight. The motion is also a mode, but no instability.
A motion's number is that of its period. The turn about the z axis comes after those.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.base.exceptions import SolveError
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.neutral import Mode
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.stability.pencil import Ritz

_FAINT = 1e-5  # of a field's size: a pattern that is only rounding error
_FREE = 0.1  # of the rate of diffusion across the domain: the fastest that a free pattern returns to its place
_ALIKE = 0.98  # the least cosine between a motion and its mode
_POLYGON = 0.2  # the share of a turn that may cross the walls. It is 0.5 for a square, and 0.23 for an octagon.
_CREEP = 0.01  # of the rate at which fluid crosses the domain: the fastest that a held pattern would move if let go


class Motion:
    """The rate at which a state `x` changes as it moves. It is judged by the `field` that changes most."""

    def __init__(self, family: Family, x: Tensor, number: int) -> None:
        self._system = system = family.system(float(x[-1]))
        self._number = number
        self._sizes = family.sizes(x)
        functions = system.functions(x[:-1])
        equations = system.model.transported
        self._rates = {each.name: self._rate(each, functions[each.name].coefficients) for each in equations}
        strengths = {each: _rms(each, self._rates[each.name]) / self._sizes[each.name] for each in equations}
        self.field = max(strengths, key=strengths.__getitem__)
        self.is_faint = strengths[self.field] < _FAINT

    @property
    def mode(self) -> Mode:
        """What the corrector holds. Between slip plates, only a uniform force can balance the momentum."""
        measure = self._load(self.field)
        measure = measure / measure.norm()
        periods = self._system.model.mesh.periods()
        if self.field is self._system.model.momentum and self._number < len(periods):
            for drift in (mode for mode in self._system.modes if mode.drift):
                measure = measure + drift.measure / drift.measure.norm()
        return Mode(self.field.name, measure, measure)

    def is_free(self, family: Family, x: Tensor) -> bool:
        """Whether a force along the motion moves the pattern far, and changes nothing else."""
        system = self._system
        load = torch.zeros_like(x[:-1])
        for equation in (each for each in system.model.transported if each.evolves):
            load[system.spans[equation.name]] = self._load(equation)
        family.linearise(x)
        try:
            response = family.solve(load)
        except SolveError:
            return True
        rate = system.diffusion_speed / float(system.model.mesh.extent.max())
        is_far = _FREE * rate * _rms(self.field, self._values(response)) > _rms(self.field, self._own)
        return is_far and self.cosine(response) > _ALIKE

    def is_still(self, residual: Tensor) -> bool:
        """Whether the force that holds the pattern is slight. It is all that is left of the `residual`."""
        load = self._load(self.field)
        speed = float(residual[self._system.spans[self.field.name]] @ load / (load @ load))
        return abs(speed) < _CREEP * self._sizes["velocity"] / float(self._system.model.mesh.extent.max())

    def cosine(self, y: Tensor) -> float:
        """That of the angle to a change in the unknowns."""
        return _cosine(self.field, self._own, self._values(y))

    def is_like(self, other: "Motion") -> bool:
        return _cosine(self.field, self._own, other._rates[self.field.name]) > _ALIKE

    @property
    def _own(self) -> Tensor:
        return self._rates[self.field.name]

    def _values(self, y: Tensor) -> Tensor:
        name = self.field.name
        return self.field.basis.values(self._system.unknowns[name].expand(y[self._system.spans[name]]))

    def _load(self, equation: Equation) -> Tensor:
        integrals = equation.basis.integrate(Integrand(self._rates[equation.name]))
        return self._system.unknowns[equation.name].restrict(integrals)

    def _rate(self, equation: Equation, coefficients: Tensor) -> Tensor:
        """For a shift by the domain's size, or a turn by one radian, (components, points, cells)."""
        mesh = self._system.model.mesh
        periods = mesh.periods()
        gradients = equation.basis.gradients(coefficients)
        if self._number < len(periods):
            period = periods[self._number]
            shift = period / period.norm() * mesh.extent.max()
            return (gradients[:, : mesh.dim] * shift[:, None, None]).sum(1)
        rule = self._system.model.whole_quadrature
        arm = equation.basis.points.x - rule.mean(rule.x)[:, None, None]
        rate = gradients[:, 1] * arm[0] - gradients[:, 0] * arm[1]
        if equation is self._system.model.momentum:
            velocity = equation.basis.values(coefficients)
            rate[0] += velocity[1]
            rate[1] -= velocity[0]
        return rate


def free_motions(family: Family, x: Tensor, known: Sequence[int]) -> list[int]:
    """The numbers of those that are free at `x`. One that is `known` to be stays so, however the mesh holds it."""
    found: dict[int, Motion] = {}
    model = family.anchor.model
    count = len(model.mesh.periods()) + (1 if model.cached(_is_round) else 0)
    for number in dict.fromkeys([*known, *range(count)]):
        motion = Motion(family, x, number)
        if motion.is_faint or any(map(motion.is_like, found.values())):
            continue
        if number in known or motion.is_free(family, x):
            found[number] = motion
    return list(found)


def without_motions(values: list[Ritz], motions: Sequence[Motion]) -> list[Ritz]:
    """The eigenvalues, less that of each motion."""
    values = list(values)
    for motion in motions:
        cosines = [motion.cosine(torch.from_numpy(np.real(ritz.mode))) for ritz in values if ritz.mode is not None]
        if max(cosines, default=0.0) > _ALIKE:
            del values[int(np.argmax(cosines))]
    return values


def _is_round(model: Model) -> bool:
    """Whether a turn about the z axis keeps the domain in its place."""
    mesh = model.mesh
    if not len(mesh.outer) or any(period[:2].norm() > 1e-6 * period.norm() for period in mesh.periods()):
        return False
    wall = facet_quadrature(mesh, mesh.outer, 2)
    arm = wall.x - wall.mean(wall.x)[:, None, None]
    across = wall.normal[1] * arm[0] - wall.normal[0] * arm[1]
    return bool(wall.mean(across**2) < _POLYGON**2 * wall.mean(arm[:2].square().sum(0)))


def _rms(equation: Equation, values: Tensor) -> float:
    return float(equation.basis.points.mean(values.square().sum(0))) ** 0.5


def _cosine(equation: Equation, first: Tensor, second: Tensor) -> float:
    product = abs(float(equation.basis.points.mean((first * second).sum(0))))
    return product and product / (_rms(equation, first) * _rms(equation, second))
