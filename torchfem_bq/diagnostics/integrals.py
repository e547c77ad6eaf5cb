"""Integrals of a user's formula in the fields and their derivatives, over cells or facets."""

from collections.abc import Iterable
from operator import itemgetter

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import AXES, ScalarLike
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.data.materials import own_cells
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.variables import Variable, components, law_variables

_FLUID = "fluid"  # the region of all cells that are not solid, unless the mesh has one of this name
_NORMAL = "normal of the boundary"
_IN_SOLIDS = {"velocity", "temperature", _NORMAL}


def symbols(scalars: Iterable[str], dim: int = 3, directions: int = 3) -> dict[str, list[Variable]]:
    """The names that a formula may use besides the place and the time, each with what it could mean."""
    groups = [
        ("velocity", "uvw"[:directions]),
        ("pressure", "p"),
        ("temperature", "T"),
        *((name, [name]) for name in scalars),
    ]
    found = [pair for field, letters in groups for pair in components(field, letters, dim).items()]
    found += [(f"n_{AXES[axis]}", Variable(_NORMAL, False, itemgetter(axis))) for axis in range(dim)]
    meanings: dict[str, list[Variable]] = {}
    for name, variable in found:
        meanings.setdefault(name, []).append(variable)
    of_laws = law_variables(dim, directions, heated=False)
    return {name: [of_laws[name]] for name in ("speed", "strain_rate")} | meanings


class Integral:
    """That of one formula, set up for many states of a flow. `measure` is the volume or the area that it covers.

    `fields` are the names of those that it reads.
    """

    def __init__(
        self, model: Model, formula: ScalarLike, region: str | None = None, boundary: str | None = None
    ) -> None:
        if region not in (None, _FLUID) and boundary is not None:
            raise InputError(f'give a region or a boundary, not both. Only region = "{_FLUID}" goes with a boundary')
        known = symbols(model.reader.scalars, model.mesh.dim, model.mesh.directions)
        known = {name: each for name, each in known.items() if name not in model.controls.given}
        self._density = model.reader.parameter("the formula", formula, (*AXES[: model.mesh.dim], "t", *known))
        self._symbols = {name: known[name][0] for name in sorted(self._density.symbols)}
        for name, symbol in self._symbols.items():
            if len(known[name]) > 1:
                raise InputError(f"{name} could mean the {symbol.field} or the {known[name][1].field}: rename a scalar")
            if symbol.field == _NORMAL and boundary is None:
                raise InputError(f"{name} is a component of the normal, so it needs a boundary")
        self._rule = rule = model.whole_quadrature if boundary is None else model.cached(_facet_rule, str(boundary))
        cells = slice(None) if rule.cells is None else rule.cells
        fluid = model.materials.fluid[cells]
        self.fields = read = {symbol.field for symbol in self._symbols.values()}
        counted = torch.ones_like(fluid) if region is None else model.cached(cells_in, str(region))[cells]
        self._counted = counted & fluid if read - _IN_SOLIDS else counted
        self.measure = rule.integrate(self._counted)
        self._solid_share = 0.0  # of the measure, while a mean of the velocity has not yet said that it counts solids
        if region is None and "velocity" in read:
            self._solid_share = (rule.integrate(self._counted & ~fluid) / self.measure).item()
        if not self.measure > 0:
            raise InputError("there is no fluid there, and so no pressure and no scalar but the temperature")

    def __call__(self, state: Solution) -> Tensor:
        total = self._rule.integrate(self._at_points(state))
        if self._density.tables and total.isnan():
            raise InputError(f"the formula reads a table outside its range: {self._density.table_ranges()}")
        return total

    def magnitude(self, state: Solution) -> Tensor:
        """The integral of the formula's absolute value."""
        return self._rule.integrate(self._at_points(state).abs())

    def _at_points(self, state: Solution) -> Tensor:
        fields = state.evaluated.on_points(self._rule)
        variables = {name: _values(fields, name, symbol) for name, symbol in self._symbols.items()}
        with fields.freezing():
            density = self._density(self._rule.x, t=state.time, **variables)[0]
        return torch.where(self._counted, density, 0)

    def mean(self, state: Solution) -> Tensor:
        if 0 < self._solid_share < 1:
            notice(
                f"a mean of {', '.join(self._symbols)} counts the solids, which are {self._solid_share:.0%} of it, as "
                f'fluid at rest: give region = "{_FLUID}" for the mean over the fluid'
            )
            self._solid_share = 0.0
        return self(state) / self.measure


def _values(fields: FieldValues, name: str, variable: Variable) -> Tensor:
    if variable.field == _NORMAL:
        return variable.read(fields.points.normal)
    if variable.field not in fields.functions:
        raise InputError(f"the formula uses {name}, but the state has no {variable.field}")
    return fields.read(variable)


def _facet_rule(model: Model, boundary: str) -> Quadrature:
    return model.momentum.facet_basis(model.mesh.facets(boundary)).points


def cells_in(model: Model, region: str) -> Tensor:
    """Which cells are in one of the mesh's regions, or in the fluid."""
    whole = model.mesh.global_mesh
    if region == _FLUID and _FLUID not in {*whole.regions, *whole.region_aliases}:
        return model.materials.fluid
    marks = torch.zeros_like(model.materials.global_fluid).index_fill_(0, whole.region(region), True)
    return own_cells(model.mesh, marks)
