"""Given sources, forces and fluxes, with their true totals even where a quadrature rule does not resolve them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import notice
from torchfem_bq.codegen.pointwise import weighted_sum
from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.expressions.frozen import FrozenData
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.subdivision import Boxes, Density, Subdivision
from torchfem_bq.flow.data.piecewise import Piece, Piecewise, pieces_of
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.mesh.gradients import variation
from torchfem_bq.replay.functions import unrepeatable

_TOLERANCE = 1e-4  # of a total, relative to the integral of the data's distance from their mean
_PROBES = 2000


@dataclass(frozen=True, eq=False)
class _Plan:
    """The `correction` in the cells or facets that the rule gets wrong, if there are any.

    It holds for data of one `shape`: their values at the rule's points, and at the `probes` of some boxes.
    Gradients are integrated on the `boxes` of those cells, and of those in which the data are uniform. There, a
    narrow part may have a strength of zero, and a gradient all the same.
    """

    boxes: Boxes
    probes: tuple[Tensor, Tensor]
    shape: Tensor
    correction: Tensor | None


class Load:
    """Data that are integrated by a `rule`, with their true totals unless they move or depend on a scalar.

    Their values are corrected in each cell that the rule does not resolve, so that they have the true moments there.
    So every solver and budget integrates them as it does any others, and at no more cost.

    Attributes:
        is_uncertain: Whether its total may be off all the same, so that a run must check it.
    """

    def __init__(self, given: Coefficient, rule: Quadrature, manufactured: bool = False) -> None:
        self.given = given
        self.rule = rule
        varies = bool(given.variables & {*AXES}) and not manufactured
        self._timed = "t" in given.variables
        self._corrects = varies and not given.symbols and not (self._timed and given.foreign)
        # Superposed corrections are constants, so they would have no gradient by the mesh's points.
        self._is_superposed = self._corrects and _is_affine_in_controls(given) and not rule.x.requires_grad
        may_change = given.foreign and not self._is_superposed
        self.is_uncertain = varies and (may_change or self._timed or bool(given.symbols))
        self._plan: _Plan | None = None
        self._time = math.nan  # that of the last change of shape
        self._changes = 0  # of shape in time, since a plan last had a correction

    @property
    def is_corrected(self) -> bool:
        if self._is_superposed:
            return bool(self._unit_corrections)
        return self._plan is not None and self._plan.correction is not None

    def values(self, fields: FieldValues) -> Tensor:
        """At the rule's points, (components, points, cells)."""
        if not self._corrects or fields.points is not self.rule:
            return fields.coefficient(self.given)
        cache = self.given.store(self.rule.data_cache)
        if self not in cache:
            values = fields.coefficient(self.given).expand(-1, *self.rule.weights.shape)
            correct = self._in_time if self._timed else self._superposed if self._is_superposed else self._corrected
            cache[self] = correct(values, fields)
        return cache[self]

    def size(self, fields: FieldValues, scalars: Mapping[str, Tensor]) -> Tensor:
        """The integral of the data's magnitude by the rule alone. The `scalars` are as for `shortfall`."""
        return self.rule.integrate(density_of(self._pieces, fields, scalars)(self.rule.x, self._places).norm(dim=0))

    @torch.no_grad()
    def shortfall(self, fields: FieldValues, scalars: Mapping[str, Tensor], tolerance: float) -> Tensor:
        """The sizes of the delivered total, of the true one and of their difference, and the data's gross amount.

        The `scalars` that the data depend on have one value in each cell or facet.
        """
        density = density_of(self._pieces, fields, scalars)
        found = Subdivision.of(self.rule, self._varying, density, tolerance)
        values = density(self.rule.x, self._places) if scalars else self.values(fields)
        delivered = self.rule.integrate(values * self._varying)
        true = self.rule.mesh.communicator.sum(found.integrals.sum(-1))
        totals = [each[0] if len(each) == 1 else each.norm() for each in (delivered, true)]
        return torch.stack([*totals, (delivered - true).norm(), true.new_tensor(found.gross)])

    def _corrected(self, values: Tensor, fields: FieldValues) -> Tensor:
        """A user's function may change from step to step. While only its strength does, the plan is kept."""
        unrepeatable("the total of a Python function is checked in every step")
        density = density_of(self._pieces, fields)
        factor = self._factor(values, density)
        if factor is None:
            self._renew(values, density, fields.time)
            factor = 1.0
        return self._with_correction(values, factor, density)

    def _with_correction(self, values: Tensor, factor: float, density: Density) -> Tensor:
        plan = self._plan
        assert plan is not None
        corrected = values if plan.correction is None else values + factor * plan.correction
        if values.requires_grad and len(plan.boxes):
            return corrected + variation(plan.boxes.correction(density, values))
        return corrected

    def _superposed(self, values: Tensor, fields: FieldValues) -> Tensor:
        """The correction is affine in the controls, as the data are."""
        controls = self.given.controls
        assert controls is not None
        with fields.freezing():
            amounts = [controls.entry(name) if name else 1.0 for name in self._unit_corrections]
        return weighted_sum((1.0, *amounts), (values, *self._unit_corrections.values())) if amounts else values

    @cached_property
    @torch.no_grad()
    def _unit_corrections(self) -> dict[str, Tensor]:
        """Those for a unit of each control's entry, and under "" that for controls of zero, where any is needed."""
        unrepeatable("it plans a source")
        controls = self.given.controls
        assert controls is not None

        def density_for(name: str) -> Density:
            frozen = FrozenData({}, controls=controls.unit(name))
            return density_of(self._pieces, FieldValues(self.rule, {}, 0.0, frozen=frozen))

        base = density_for("")
        parts = {"": base}
        for name in sorted(self.given.controlled):
            parts[name] = partial(_difference, density_for(name), base)
        plans = {name: self._planned(part(self.rule.x, self._places), part) for name, part in parts.items()}
        return {name: plan.correction for name, plan in plans.items() if plan.correction is not None}

    @torch.no_grad()
    def _renew(self, values: Tensor, density: Density, time: float) -> None:
        """Data that were resolved in each of their shapes so far are looked at ever more rarely, so steps stay fast."""
        in_next_step = time > self._time
        self._time = time
        self._changes = self._changes + 1 if in_next_step and not self.is_corrected else 0
        if self._plan and self._changes.bit_count() > 1:
            self._plan = replace(self._plan, shape=_shape(values, density, self._plan.probes))
        else:
            self._plan = self._planned(values, density)

    def _in_time(self, values: Tensor, fields: FieldValues) -> Tensor:
        """A formula in t is planned once, when it is first on. The plan serves if it only changes its strength."""
        density = density_of(self._pieces, fields)
        if self._plan is None:
            if not self.rule.mesh.communicator.any(bool(values.any()))[0]:
                return values
            unrepeatable("it plans a source")
            self._plan = self._planned(values, density)
            times = (0.0, 0.6 * fields.time, 1.7 * fields.time, fields.time + 0.01, fields.time + 1)
            others = (density_of(self._pieces, replace(fields, time=time)) for time in times)
            if not self.is_corrected or any(self._factor(at(self.rule.x, self._places), at) is None for at in others):
                self._corrects = False
                self._plan = None
                return values
        factor = self._factor(values, density)
        return values if factor is None else self._with_correction(values, factor, density)

    @torch.no_grad()
    def _factor(self, values: Tensor, density: Density) -> float | None:
        """That by which the data are a multiple of those of the plan, if they are."""
        if self._plan is None:
            return None
        communicator = self.rule.mesh.communicator
        old = self._plan.shape
        new = _shape(values, density, self._plan.probes)
        product, square, size = communicator.sum(torch.stack([new @ old, old @ old, new @ new])).tolist()
        factor = product / square if square else 1.0
        gap = communicator.sum((new - factor * old).square().sum()).item()
        return factor if gap <= (100 * torch.finfo(values.dtype).eps) ** 2 * size else None

    @torch.no_grad()
    def _planned(self, values: Tensor, density: Density) -> _Plan:
        rule = self.rule
        communicator = rule.mesh.communicator
        found = Subdivision.of(rule, self._varying, density, _TOLERANCE)
        errors = (found.boxes.totals(found.integrals) - (values * rule.weights).sum(1)).norm(dim=0) * self._varying
        error, count = communicator.sum(torch.stack([errors.sum(), self._varying.sum().to(errors)])).tolist()
        if not (found.gross or communicator.any(bool(values.any()))[0]):
            self._note_absence()
        resolved = error <= 3 * _TOLERANCE * found.gross
        wrong = (errors > 0.1 * _TOLERANCE * found.gross / max(count, 1)) & (not resolved)
        boxes = found.boxes[wrong[found.boxes.owner]]
        watched = boxes[:: len(boxes) // _PROBES + 1]
        probes = watched.centres(), watched.owner
        correction = None if resolved else boxes.correction(density, values)
        spreads = (values.amax(1) - values.amin(1)).norm(dim=0)
        uniform = spreads <= 1e-6 * float(communicator.max(torch.cat([spreads, spreads.new_zeros(1)]).max()))
        boxes = found.boxes[(wrong | (uniform & self.given.foreign))[found.boxes.owner]]
        return _Plan(boxes, probes, _shape(values, density, probes), correction)

    def _note_absence(self) -> None:
        """A formula that is zero wherever it was tried may be on in a place that is too small to be found."""
        formulas = [formula for piece in pieces_of(self.given) for formula in piece.formulas]
        may_be_off = self.given.controlled or any(0 in formula.parameters.values() for formula in formulas)
        if formulas and not may_be_off:
            notice(
                f"{self.given.name} is zero at every point that was tried, so it delivers nothing. If it is meant to "
                "act in a very small place, refine the mesh there, or make that place a region or a boundary"
            )

    @property
    def _places(self) -> Tensor:
        return torch.arange(self.rule.weights.shape[1], device=self.rule.x.device)

    @property
    def _pieces(self) -> list[Piece]:
        return pieces_on(self.given, self.rule)

    @property
    def _varying(self) -> Tensor:
        """The cells or facets in which the data vary."""
        return torch.stack([marks for marks, each in self._pieces if each.variables & {*AXES}]).any(0)


def pieces_on(given: Coefficient, rule: Quadrature) -> list[Piece]:
    """The pieces of some data, each with its marks along a rule's last axis."""
    if isinstance(given, Piecewise):
        return [(cells if rule.cells is None else cells[rule.cells], each) for cells, each in given.pieces]
    return [(rule.weights.sum(0) > 0, given)]


def density_of(pieces: list[Piece], fields: FieldValues, scalars: Mapping[str, Tensor] | None = None) -> Density:
    """Data at any points. These may lie where no rule has any, so a value that is not finite counts as 0."""

    def density(x: Tensor, owner: Tensor) -> Tensor:
        values = x.new_zeros(pieces[0][1].components or 1, *x.shape[1:])
        for marks, piece in pieces:
            if len(index := marks[owner].nonzero()[:, 0]):
                own = {name: each[..., None, owner[index]] for name, each in (scalars or {}).items()}
                own = {name: each.expand(*each.shape[:-2], x.shape[1], -1) for name, each in own.items()}
                with fields.freezing():
                    found = piece(x[..., index], t=fields.time, **own).nan_to_num(0, 0, 0)
                values = values.index_copy(2, index, found.expand(*values.shape[:2], len(index)))
        return values

    return density


def _is_affine_in_controls(given: Coefficient) -> bool:
    """Whether it reads some, and nothing else that may change."""
    formulas = (formula for piece in pieces_of(given) for formula in piece.formulas)
    names = given.controlled
    return bool(names) and not given.calls_python and all(formula.is_affine_in(names) for formula in formulas)


def _difference(first: Density, second: Density, x: Tensor, owner: Tensor) -> Tensor:
    return first(x, owner) - second(x, owner)


def _shape(values: Tensor, density: Density, probes: tuple[Tensor, Tensor]) -> Tensor:
    return torch.cat([values.flatten(), density(*probes).flatten()]).double()
