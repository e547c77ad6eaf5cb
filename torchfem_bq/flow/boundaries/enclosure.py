"""The surfaces around a transparent fluid, and the radiation that they exchange (Hottel and Sarofim 1967).

Facets are gathered into zones, each with one irradiation G. With the zones' areas A, their reflectivities r, the
exchange areas S and the power P that they emit, A G = S (P / A + r G). S is symmetric and its rows add up to A. So all
that is emitted is absorbed, and surfaces at one temperature exchange nothing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.quadrature import FacetQuadrature
from torchfem_bq.fem.view_factors import Exchange, exchange_between, require_rays
from torchfem_bq.flow.boundaries.openings import passes
from torchfem_bq.flow.boundaries.patches import THERMAL, Patch
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.linalg.scatter import Scatter
from torchfem_bq.mesh.gradients import refusing
from torchfem_bq.problem.units import KELVIN
from torchfem_bq.replay.functions import unrepeatable

STEFAN_BOLTZMANN = 5.670374419e-8  # W/(m^2 K^4)
_LIQUID = 100  # kg/m^3: a density above that of any gas at one atmosphere


class _Surface(NamedTuple):
    """One that emits. An opening has no `emissivity`, since it is black. Its `temperature` is None unless given."""

    rule: FacetQuadrature
    emissivity: Coefficient | None
    temperature: Coefficient | None


def radiates(model: Discretisation) -> bool:
    return any("emissivity" in patch.data for patch in model.patches)


class Enclosure:
    """Its fluxes are in the units of the heat equation, and are measured from a black body's at the reference value.

    Attributes:
        points: The rule on the emitting facets whose temperature is not given.
        sigma: The constant of Stefan and Boltzmann in those units.
        is_closed: Whether those are all that emit, so that radiation only moves heat about.
    """

    def __init__(self, model: Discretisation) -> None:
        assert model.heat is not None
        if model.mesh.part:
            raise InputError("radiation between walls needs the whole mesh in one process: start it without torchrun")
        require_rays()
        self._model = model
        self.sigma = STEFAN_BOLTZMANN / model.units.heat_capacity
        self._reference = float(model.heat.data.reference_value(model.mesh.points).detach())
        found = {patch: _surface(model, patch) for patch in model.wetted}
        emitting = [each for each in found.values() if each]
        self._free = [each for each in emitting if each.temperature is None]
        self._surfaces = self._free + [each for each in emitting if each.temperature is not None]
        self.is_closed = len(self._free) == len(self._surfaces)
        self._dark = [patch for patch, each in found.items() if not each]
        self._facets = torch.cat([each.rule.facets for each in self._surfaces])
        self._weights = torch.cat([each.rule.weights for each in self._surfaces], 1)
        self.points = model.heat.facet_basis(self._facets[: sum(len(each.rule.facets) for each in self._free)]).points
        self._is_changing = any(each.emissivity and each.emissivity.foreign for each in self._surfaces)
        self._kept: tuple[Tensor, Tensor] | None = None  # the zones' absorbing areas, and the response for those
        self._emissivities(FieldValues(self.points, {}, 0.0))
        _check_kelvin(model, self._surfaces)
        _advise(model, self._dark)

    def emissivity(self, fields: FieldValues) -> Tensor:
        """That at the `points`, (1, points, facets)."""
        return self._emissivities(fields)[None, :, : len(self.points.facets)]

    def net_flux(self, fields: FieldValues) -> Tensor:
        """What the walls give off at the `points`, where the `fields` must be."""
        irradiation = self._irradiation(fields.untracked)[: len(self.points.facets)]
        return self.emissivity(fields) * (self._black(fields.T.value, fields.offset("temperature")) - irradiation)

    def given_off(self, fields: FieldValues) -> tuple[Tensor, Tensor]:
        """All emitting facets, and the net radiation that each gives off."""
        fields = fields.on_points(self.points)
        fluxes = self._emissivities(fields) * (self._emission(fields) - self._irradiation(fields))
        return self._facets, (fluxes * self._weights).sum(0)

    def irradiating(self, fields: FieldValues) -> Callable[[Tensor], Tensor]:
        """The map from a flux that is emitted at the `points` to the irradiation that it causes there."""
        response = self._response(self._absorbing(fields))
        zones = self._zones[: len(self.points.facets)]
        return lambda flux: (response @ self._free_sum((flux * self.points.weights).sum(0))).index_select(0, zones)

    def _black(self, temperature: Tensor, offset: Tensor | float = 0.0) -> Tensor:
        """A black body's emission. It goes on rising through 0 K, which an iterate may pass."""
        reference = self._reference
        excess = temperature + (offset - reference)
        true = excess + reference
        above_zero = excess * (true + reference) * (true * true + reference**2)
        return self.sigma * (above_zero - 2 * true.clamp(max=0) ** 4)

    def _emission(self, fields: FieldValues) -> Tensor:
        """That of a black body on all surfaces, (points, facets)."""
        parts = [self._black(fields.T.value[0], fields.offset("temperature"))] if self._free else []
        for rule, _, temperature in self._surfaces:
            if temperature is not None:
                given = fields.on_points(rule).coefficient(temperature, ">= 0")[0]
                parts.append(self._black(given).expand_as(rule.weights))
        return torch.cat(parts, 1)

    def _irradiation(self, fields: FieldValues) -> Tensor:
        """That of each emitting facet."""
        absorbing = self._absorbing(fields)
        response = self._response(absorbing)
        emitted = self._sum((self._emissivities(fields) * self._emission(fields) * self._weights).sum(0))
        irradiation = response @ emitted
        if absorbing.requires_grad:  # A zone that absorbs less reflects more, which acts as if it were emitted.
            irradiation = irradiation + response @ ((absorbing.detach() - absorbing) * irradiation)
        irradiation = irradiation.index_select(0, self._zones)
        points = self._model.mesh.points
        return irradiation + refusing(points, "view factors have none") if points.requires_grad else irradiation

    def _emissivities(self, fields: FieldValues) -> Tensor:
        """Those on all surfaces, (points, facets)."""
        cache = {} if self._is_changing else self.points.data_cache
        if self not in cache:
            parts = []
            for rule, given, _ in self._surfaces:
                values = fields.on_points(rule).coefficient(given)[0] if given else rule.weights.new_ones(())
                if given and (wrong := (values < 0) | (values > 1)).any():
                    raise InputError(f"{given.name} must be from 0 to 1, not {values[wrong][0]:g}")
                parts.append(values.expand_as(rule.weights))
            cache[self] = torch.cat(parts, 1)
        return cache[self]

    def _absorbing(self, fields: FieldValues) -> Tensor:
        """Each emitting zone's area times its emissivity."""
        return self._sum((self._emissivities(fields) * self._weights).sum(0))

    @torch.no_grad()
    def _response(self, absorbing: Tensor) -> Tensor:
        """The symmetric matrix from the emitting zones' P to their G."""
        if self._is_changing:
            unrepeatable("an emissivity may change")
        if self._kept is None or (self._is_changing and not self._kept[0].equal(absorbing)):
            self._kept = absorbing.detach().clone(), _response(self._exchange, absorbing.cpu().double()).to(absorbing)
        return self._kept[1]

    @cached_property
    def _exchange(self) -> Exchange:
        """The emitting surfaces come first, and so do their zones."""
        model = self._model
        assert model.heat is not None
        reflecting = [model.wetted[patch] for patch in self._dark if patch.kind != "slip"]
        rules = [each.rule for each in self._surfaces] + [model.heat.facet_basis(each).points for each in reflecting]
        mirrors = torch.cat([self._facets[:0], *(patch.facets for patch in self._dark if patch.kind == "slip")])
        return exchange_between(rules, mirrors, model.materials.fluid)

    @cached_property
    def _zones(self) -> Tensor:
        """That of each emitting facet."""
        return self._model.mesh.indices(self._exchange.zones[: len(self._facets)])

    @cached_property
    def _sum(self) -> Scatter:
        return Scatter(self._zones, int(self._zones.max()) + 1)

    @cached_property
    def _free_sum(self) -> Scatter:
        return Scatter(self._zones[: len(self.points.facets)], int(self._zones.max()) + 1)


def _response(exchange: Exchange, absorbing: Tensor) -> Tensor:
    """A closed part in which nothing absorbs would make the system singular, so all zones absorb a trace."""
    count = len(absorbing)
    shared = torch.from_numpy(exchange.areas)
    areas = shared.sum(1)
    emissivity = torch.nn.functional.pad(absorbing, (0, len(areas) - count)) / areas
    factors = shared / areas[:, None]
    system = torch.diag(torch.full_like(areas, 1 + 1e-15)) - factors * (1 - emissivity)
    return torch.linalg.solve(system, factors[:, :count] / areas[:count])[:count].contiguous()


def _surface(model: Discretisation, patch: Patch) -> _Surface | None:
    """None for a wall that only reflects."""
    assert model.heat is not None
    temperature = patch.data.get("temperature")
    emissivity = patch.data.get("emissivity")
    if emissivity is None:
        if not (patch.is_permeable and passes(model, patch)):
            return None
        temperature = temperature or patch.data.get("ambient_temperature") or model.heat.data.reference
    return _Surface(model.heat.facet_basis(model.wetted[patch]).points, emissivity, temperature)


@torch.no_grad()
def _check_kelvin(model: Discretisation, surfaces: list[_Surface]) -> None:
    assert model.heat is not None
    reference = model.heat.data.reference
    given = [(model.quadrature, reference)]
    for patch in model.patches:
        keys = patch.data.keys() & {"temperature", "ambient_temperature"}
        given += [(model.facet_rule(patch), patch.data[key]) for key in sorted(keys)]
    ranges = {data.name: FieldValues(rule, {}, 0.0).coefficient(data).aminmax() for rule, data in given}
    cause = "radiation needs temperatures in kelvin"
    for name, (low, _) in ranges.items():
        if low < 0:
            raise InputError(f"{cause}, but {name} is {low:g}")
    if (highest := max(high for _, high in ranges.values())) < KELVIN and model.fluid.material is None:
        raise InputError(
            f"{cause}, but the highest one that is given is {highest:g}. If it is that cold, name the fluid's material"
        )
    if ranges[reference.name][0] == 0 and any(each.temperature is reference for each in surfaces):
        raise InputError(f"{cause}, but the surroundings are at {reference.name}, which is 0")


def _advise(model: Discretisation, dark: list[Patch]) -> None:
    """Notices of what takes no part in the radiation, although it would in fact."""
    names = [repr(patch.name) for patch in dark if patch.data.keys() & {*THERMAL}]
    facets = torch.cat([model.mesh.outer[:0], *(patch.facets for patch in dark)])
    names += [repr(name) for name, _, beyond in model.materials.faces(model.mesh) if torch.isin(beyond, facets).any()]
    if names:
        notice(
            f"no emissivity is given on all of {', '.join(dict.fromkeys(names))}, so radiation is wholly reflected "
            "there: give one, as 0 if that is meant"
        )
    if model.fluid.material is not None and model.units.density > _LIQUID:
        notice(f"radiation passes through the {model.fluid.material} as through a gas, though most liquids absorb it")
