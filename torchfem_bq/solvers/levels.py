"""Between a user's `State` and a solver's `Level`, whose temperature and pressure are measured from a `Datum`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from timestepping import Level
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.flow import Flow, State
from torchfem_bq.flow.methods import DG
from torchfem_bq.solvers.datum import Datum


def volume_shares(flow: Flow, space: Space) -> Tensor:
    """The weights of the coefficients in a field's volume mean."""
    one = flow.mesh.points.new_ones(1, 1, 1)
    return basis_at(space, flow.quadrature).integrate(Integrand(one)) / flow.quadrature.measure


def has_total_pressure(flow: Flow) -> bool:
    """Whether the unknown pressure is p + |u|^2 / 2."""
    return isinstance(flow.method, DG) and flow.fluid.inertia


def level_of(state: State, datum: Datum) -> Level:
    """If the state has no pressure that the solver can use, the level's is zero."""
    flow = state.flow
    pressure = torch.zeros_like(flow.pressure_basis.space.one)
    if state.pressure is not None and not has_total_pressure(flow):
        pressure = state.pressure.coefficients - datum.pressure
    scalar = None
    if state.temperature is not None:
        scalar = state.temperature.coefficients - datum.temperature * state.temperature.space.one
    return Level(state.time, state.velocity.coefficients, pressure, scalar)


def state_of(flow: Flow, datum: Datum, level: Level, reactions: Mapping[str, Tensor]) -> State:
    temperature = None
    if flow.heat and level.scalar is not None:
        space = flow.heat.basis.space
        temperature = Field(space, level.scalar + datum.temperature * space.one)
    pressure = pressure_of(flow, datum, level)[0]
    return State(flow, level.time, Field(flow.space, level.velocity), pressure, temperature, **reactions)


def pressure_of(flow: Flow, datum: Datum, level: Level) -> tuple[Field, Tensor | float]:
    """The pressure as users see it, and the mean that was taken from it in a closed domain."""
    space = flow.pressure_basis.space
    values = level.pressure + datum.pressure
    if has_total_pressure(flow):
        table = flow.mesh.tensor(space.element.tabulate(flow.space.element.nodes)[0])
        total = flow.space.scatter(flow.space.dofs)(table @ values[:, space.dofs])
        space = flow.space
        values = total - level.velocity.square().sum(0, keepdim=True) / 2
    if flow.momentum.open:
        return Field(space, values), 0.0
    mean = space.sharing.dots((flow.kept(volume_shares, space), values))[0]
    return Field(space, values - mean), mean
