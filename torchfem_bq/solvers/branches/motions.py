"""Patterns that are free to move: along a periodic axis, or about the centre of a round domain.

Newton's matrix is singular for such a pattern, except for the slight hold that the mesh has on it. So the corrector
keeps its phase, by a force along the motion which must stay as slight. The motion is also a mode, but no instability.
A motion's number is that of its period. The turn about the z axis comes after those.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.neutral import Mode
from torchfem_bq.solvers.branches.family import Family
from torchfem_bq.solvers.stability.pencil import Pencil, Ritz, Vector
from torchfem_bq.solvers.steady.system import System

_FAINT = 1e-5  # of a field's size: a pattern that is only rounding error
_SLOW = 0.01  # of a state's fastest rate: the most that a mesh makes a free pattern's motion grow or fade
_ALIKE = 0.8  # the least cosine between a motion and its mode. The gradients on a coarse mesh are rough.
_SAME = 0.98  # that between two motions which are one, as along both axes for oblique rolls
_POLYGON = 0.2  # the share of a turn that may cross the walls. It is 0.5 for a square, and 0.23 for an octagon.


class Motion:
    """The rate at which a state `x` changes as it moves. It is judged by the `field` that changes most."""

    def __init__(self, family: Family, x: Tensor, number: int) -> None:
        self._system = system = family.system(float(x[-1]))
        self._y = x[:-1]
        self._number = number
        self._sizes = family.sizes(x)
        functions = system.functions(self._y)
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

    def is_free(self, pencil: Pencil) -> bool:
        """Whether it is a mode that hardly grows or fades."""
        start = np.zeros(len(pencil.y), complex)
        start[self._system.spans[self.field.name]] = self._load(self.field).cpu().numpy()
        values = pencil.near(_SLOW * pencil.fastest, 30, start)
        return any(self.cosine(ritz) > _ALIKE / 2 for ritz in neutral_modes(values, pencil, [self]))

    def cosine(self, ritz: Ritz) -> float:
        """That of the angle to a mode."""
        assert ritz.mode is not None
        return _cosine(self.field, self._own, _values(self._system, self.field, ritz.mode))

    def creep(self) -> float:
        """The speed at which the pattern would move if it were let go, over that of the fluid.

        The force that holds it is all that is left of the residual.
        """
        load = self._load(self.field)
        rate = float(self._system.residual(self._y)[self._system.spans[self.field.name]] @ load / (load @ load))
        return abs(rate) * float(self._system.model.mesh.extent.max()) / self._sizes["velocity"]

    def is_like(self, other: "Motion") -> bool:
        return _cosine(self.field, self._own, other._rates[self.field.name]) > _SAME

    @property
    def _own(self) -> Tensor:
        return self._rates[self.field.name]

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
        if number in known or motion.is_free(family.pencil(x)):
            found[number] = motion
    return list(found)


def rigid_modes(system: System) -> list[Mode]:
    """The drifts and turns of the whole fluid that nothing brakes. Without inertia they have no eigenvalues."""
    return [mode for mode in system.modes if mode.field == "velocity" and system.model.fluid.inertia]


def neutral_modes(values: Sequence[Ritz], pencil: Pencil, motions: Sequence[Motion]) -> list[Ritz]:
    """The slow ones that are mixtures of the `motions` and the rigid modes, and no more than there are of these."""
    system = pencil.system
    momentum = system.model.momentum
    rigid = [momentum.basis.values(system.unknowns["velocity"].expand(mode.direction)) for mode in rigid_modes(system)]
    likeness = {}
    for ritz in values:
        if ritz.mode is not None and abs(ritz.value) < _SLOW * pencil.fastest:
            velocity = _values(system, momentum, ritz.mode)
            cosines = [_cosine(momentum, each, velocity) for each in rigid] + [each.cosine(ritz) for each in motions]
            likeness[ritz] = math.hypot(*cosines)
    alike = sorted((ritz for ritz in likeness if likeness[ritz] > _ALIKE), key=likeness.__getitem__, reverse=True)
    return alike[: len(rigid) + len(motions)]


def _values(system: System, equation: Equation, mode: Vector) -> Tensor:
    """Those of one field of its real part."""
    y = system.model.mesh.tensor(mode.real[system.spans[equation.name]])
    return equation.basis.values(system.unknowns[equation.name].expand(y))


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
