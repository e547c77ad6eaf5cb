"""Between a `Solution`, which has the true fields, and a solver's `TimeLevel`, which is measured from a `Datum`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from timestepping import TimeLevel
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.datum import Datum
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.methods import DG
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution


def volume_shares(model: Model, space: Space) -> Tensor:
    """The weights of the coefficients in a field's volume mean."""
    one = model.mesh.points.new_ones(1, 1, 1)
    return basis_at(space, model.quadrature).integrate(Integrand(one)) / model.quadrature.measure


def has_total_pressure(model: Model) -> bool:
    """Whether the unknown pressure is p + |u|^2 / 2."""
    return isinstance(model.method, DG) and model.fluid.inertia


def field_values(model: Model, coefficients: Mapping[str, Tensor], time: float, datum: Datum) -> FieldValues:
    """Some of a solver's fields on the cells."""
    functions = {name: Function(model.equations[name].space, values) for name, values in coefficients.items()}
    return FieldValues(model.quadrature, functions, time, datum)


def step_data(model: Model, forecast: TimeLevel, datum: Datum) -> dict[str, Tensor]:
    """What the terms hold fixed in the step to the time of the `forecast`."""
    fields = field_values(model, forecast.evolving, forecast.time, datum)
    return {name: value for term in model.terms for name, value in term.step_data(fields).items()}


def level_of(state: Solution, datum: Datum) -> TimeLevel:
    """If the state has no pressure that the solver can use, the level's is zero."""
    model = state.model
    pressure = torch.zeros_like(model.continuity.space.one)
    if state.pressure is not None and not has_total_pressure(model):
        pressure = state.pressure.coefficients - datum.pressure
    scalars = {
        name: state.fields[name].coefficients - datum.offsets[name] * scalar.space.one
        for name, scalar in model.scalars.items()
    }
    return TimeLevel(state.time, state.velocity.coefficients, pressure, scalars)


def state_of(model: Model, datum: Datum, level: TimeLevel, reactions: Mapping[str, Tensor]) -> Solution:
    fields = {"velocity": Function(model.momentum.space, level.velocity)}
    fields["pressure"] = pressure_of(model, datum, level)[0]
    for name, scalar in model.scalars.items():
        fields[name] = Function(scalar.space, level.scalars[name] + datum.offsets[name] * scalar.space.one)
    return Solution(model, level.time, fields, reactions)


def pressure_of(model: Model, datum: Datum, level: TimeLevel) -> tuple[Function, Tensor | float]:
    """The pressure as users see it, and the mean that was taken from it in a closed domain."""
    space = model.continuity.space
    values = level.pressure + datum.pressure
    if has_total_pressure(model):
        finer = model.momentum.space
        table = model.mesh.tensor(space.element.tabulate(finer.element.nodes)[0])
        total = finer.scatter(finer.dofs)(table @ values[:, space.dofs])
        space = finer
        values = total - level.velocity.square().sum(0, keepdim=True) / 2
    if model.momentum.has_outflow:
        return Function(space, values), 0.0
    mean = space.index_map.dots((model.cached(volume_shares, space), values))[0]
    return Function(space, values - mean), mean
