"""Between a `Solution`, which has the true fields, and a solver's `TimeLevel`, measured from a `Background`.

A level's pressure is also divided by the density.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from timestepping.history import Bdf, TimeLevel
from torchfem_bq.codegen.pointwise import multiply_add
from torchfem_bq.fem.basis import BasisAt, Integrand, basis_at
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.nonlinear_sources import RATE, NonlinearSource, Storage
from torchfem_bq.flow.solution import Solution
from torchfem_bq.problem.methods import DG

STABILISED = "stabilised"  # a key of the data of a step that has the steady solver's stabilisation


def volumes(model: Model, name: str) -> Tensor:
    """The weights of a field's coefficients in its integral."""
    return model.equations[name].basis.integrate(Integrand(model.mesh.points.new_ones(1, 1, 1)))


def has_total_pressure(model: Model) -> bool:
    """Whether the unknown pressure is p + |u|^2 / 2."""
    return isinstance(model.method, DG) and model.fluid.inertia


def field_values(
    model: Model, coefficients: Mapping[str, Tensor], time: float, background: Background, basis_at: BasisAt = basis_at
) -> FieldValues:
    """Some of a solver's fields on the cells."""
    functions = {name: Function(model.equations[name].space, values) for name, values in coefficients.items()}
    return FieldValues(model.quadrature, functions, time, background, basis_at=basis_at)


def step_data(
    model: Model,
    history: Bdf,
    forecast: TimeLevel,
    background: Background,
    basis_at: BasisAt = basis_at,
    explicit: bool = False,
    stabilised: bool = False,
) -> dict[str, Tensor]:
    """What the terms hold fixed in the step from a `history` to its `forecast`. See `term_data` for the last two."""
    fields = field_values(model, forecast.evolving, forecast.time, background, basis_at)
    return term_data(model, fields, explicit, stabilised) | _storage_data(model, history, forecast.time, background)


def term_data(model: Model, fields: FieldValues, explicit: bool, stabilised: bool) -> dict[str, Tensor]:
    """The terms' own data for a step whose convection may be `explicit`, or `stabilised` as the steady solver's is.

    Neither needs the terms that stabilise implicit convection otherwise.
    """
    terms = (term for term in model.terms if not ((explicit or stabilised) and term.implicit_only))
    data = {name: value for term in terms for name, value in term.step_data(fields).items()}
    return data | {STABILISED: fields.points.x.new_ones(())} if stabilised else data


def _storage_data(model: Model, history: Bdf, time: float, background: Background) -> dict[str, Tensor]:
    """What reactions and storage terms need to know of the time derivative in a step to `time`."""
    reactions = [term for term in model.terms if isinstance(term, NonlinearSource)]
    if not reactions:
        return {}
    weights = history.weights(time)
    data = {RATE: torch.as_tensor(weights.rate, dtype=model.mesh.points.dtype, device=model.mesh.points.device)}
    earlier = [field_values(model, level.scalars, level.time, background) for level in history.levels]
    for term in (term for term in reactions if isinstance(term, Storage)):
        data[term.key] = history.combined(weights.past, [term.content(each.on_points(term.points)) for each in earlier])
    return data


def level_of(state: Solution, background: Background) -> TimeLevel:
    """If the state has no pressure that the solver can use, the level's is zero."""
    model = state.model
    pressure = torch.zeros_like(model.continuity.space.one)
    if state.pressure is not None and not has_total_pressure(model):
        pressure = state.pressure.coefficients / model.units.density - background.pressure
    scalars = {
        name: state.fields[name].coefficients - background.offsets[name] * scalar.one
        for name, scalar in model.scalars.items()
    }
    return TimeLevel(state.time, state.velocity.coefficients, pressure, scalars)


def state_of(model: Model, background: Background, level: TimeLevel, reactions: Mapping[str, Tensor]) -> Solution:
    fields = {"velocity": Function(model.momentum.space, level.velocity)}
    space, values = _true_pressure(model, background, level)
    values = model.pressure_levels(space).centred(values)
    values = values * model.units.density if model.units.is_si else values
    fields["pressure"] = Function(space, values, model.quadrature.support)
    for name, scalar in model.scalars.items():
        fields[name] = scalar.function(multiply_add(scalar.one, background.offsets[name], level.scalars[name]))
    return Solution(model, level.time, fields, reactions)


def pressure_of(model: Model, background: Background, level: TimeLevel) -> tuple[Function, Function]:
    """The true pressure over the density, and the mean that was taken from it in each closed part."""
    space, values = _true_pressure(model, background, level)
    mean = model.pressure_levels(space).mean(values)
    return Function(space, values - mean, model.quadrature.support), Function(space, mean)


def _true_pressure(model: Model, background: Background, level: TimeLevel) -> tuple[Space, Tensor]:
    space = model.continuity.space
    values = level.pressure + background.pressure
    if has_total_pressure(model):
        finer = model.momentum.space
        table = model.mesh.tensor(space.element.tabulate(finer.element.nodes)[0])
        total = finer.scatter(finer.dofs)(table @ values[:, space.dofs])
        space = finer
        values = total - level.velocity.square().sum(0, keepdim=True) / 2
    return space, values
