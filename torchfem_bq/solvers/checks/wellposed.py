"""Checks that a flow has a solution at all, and starts where its author meant it to."""

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, lsqr
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, notice
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.operator import FieldTrial
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.flow.boundaries.openings import rounding_speed
from torchfem_bq.flow.boundaries.totals import MeteredVelocity
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.forms import div, pressure_load
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.nonlinear_sources import Storage
from torchfem_bq.flow.phases import Phases
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.flow.term import SplitTerm
from torchfem_bq.flow.terms.contact import Contact
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.solvers.checks.kelvin import check_kelvin
from torchfem_bq.solvers.checks.solids import check_capacities
from torchfem_bq.solvers.checks.validity import turbulence

_FEW_CELLS = 6  # as in one cube of tetrahedra
_IMBALANCE = 0.01  # of the flow through the boundary; less can be the error of quadrature on a rough profile


def check_cold_start(heat: ScalarEquation | None, fluid: Fluid) -> None:
    """For a run in time that was given no initial temperature, and so starts at the reference temperature."""
    if heat is None or fluid.reference_temperature != 0:
        return
    cause = None
    if any(term.nonlinear and not (term.on_cells or term.target) for term in heat.sources_and_sinks):
        cause = "a heat_flux depends on T"
    low, high = heat.boundary_range(0.0, with_defaults=False)
    if low <= high and max(low, -high) > 1e-6 * (high - low):
        cause = f"the walls are at {low:g}" if low == high else f"the walls are at {low:g} to {high:g}"
    if cause:
        notice(f"{cause}, but the fluid starts at 0, the default reference_temperature: give an initial temperature")


@torch.no_grad()
def check_starting_phase(model: Discretisation, start: FieldValues) -> None:
    """A material that starts at its melting temperature is solid, which one that is to freeze was not meant to be."""
    if not (model.fluid.melting and model.heat and model.heat.is_held):
        return
    progress = Phases(model.fluid.melting).progress(start)[0]
    undecided = model.quadrature.mean(((progress > -1e-3) & (progress < 0.9)).to(progress.dtype)) > 0.5
    if undecided and model.heat.boundary_range(start.time)[1] < float(model.fluid.melting.temperature):
        notice(
            "the material starts solid, or partly so, and is only cooled: it is wholly liquid from melting.temperature "
            "+ melting.width on"
        )


def balance_times(start: float, end: float) -> list[float]:
    """A few times to check, at fractions that no periodic inflow is likely to vanish on."""
    return [start + (end - start) * fraction for fraction in (0.0137, 0.371, 0.733, 1.0)]


@torch.no_grad()
def check_balance(model: Discretisation, times: list[float]) -> None:
    """Without an outflow, what the given velocities bring into a part of the fluid they must take out."""
    mesh = model.mesh
    place = "domain" if len(model.parts) == 1 else "part that solids or plates cut off"
    for part in model.closed_parts:
        prescribed = []
        for patch, wetted in model.wetted.items():
            if patch.velocity:
                facets = wetted[part[mesh.split(wetted)[0]]]
                prescribed += [(facets, patch.velocity)] * mesh.communicator.any(len(facets) > 0)[0]
        _check_net_flow(mesh, prescribed, times, place)
        if prescribed and not (mesh.part or model.continuity.space.broken) and int(part.sum()) <= _FEW_CELLS:
            _check_spurious_pressures(model, part, times)


def _check_spurious_pressures(model: Discretisation, part: Tensor, times: list[float]) -> None:
    """A few cells between walls have pressures that no unknown velocity feels. The given ones must not drive these."""
    momentum = model.momentum
    pressure = model.continuity.basis
    inside = pressure.space.touched_by(part)

    def divergence(velocity: Tensor) -> np.ndarray:
        integrals = pressure.integrate(Integrand(div(momentum.basis.gradients(velocity))))
        return (model.pressure_levels().balanced(integrals) * inside)[0].cpu().double().numpy()

    def forward(velocity: np.ndarray) -> np.ndarray:
        return divergence(momentum.constraints.project(model.mesh.tensor(velocity).view_as(momentum.zero)))

    def backward(values: np.ndarray) -> np.ndarray:
        centred = model.pressure_levels().centred(model.mesh.tensor(values)[None] * inside)
        load = momentum.basis.integrate(pressure_load(FieldTrial(pressure, centred), model.mesh.directions))
        return momentum.constraints.project(load).flatten().cpu().double().numpy()

    operator = LinearOperator((len(inside), momentum.zero.numel()), forward, backward, dtype=float)
    eps = torch.finfo(momentum.zero.dtype).eps
    for time in times[-2:]:
        given = momentum.dirichlet(time)
        load = divergence(given / given.abs().max().clamp(min=torch.finfo(given.dtype).tiny))
        left = np.linalg.norm(load - forward(lsqr(operator, load, atol=eps**0.6, btol=eps**0.6)[0]))
        if left > eps**0.4 * float(model.mesh.diameters.max()) ** (model.mesh.body_dim - 1):
            raise InputError(
                f"a closed part of the fluid has only {int(part.sum())} cell(s), too few for any flow without "
                "divergence to have the velocities of its walls: use more cells there"
            )


def _check_net_flow(
    mesh: Triangulation, prescribed: list[tuple[Tensor, Coefficient]], times: list[float], place: str
) -> None:
    rules = [(facet_quadrature(mesh, facets, 15), velocity) for facets, velocity in prescribed]
    for time in times if any("t" in velocity.variables for _, velocity in prescribed) else times[:1]:
        net = gross = 0.0
        for rule, velocity in rules:
            with mesh.communicator.shared_errors():
                values = velocity.checked(rule.x, t=time)
            inward = -(values * rule.normal).sum(0)
            if isinstance(velocity, MeteredVelocity):
                net += float(velocity.rate.checked(rule.x.new_zeros(1, 1), t=time))
            else:
                net += float(rule.integrate(inward))
            gross += float(rule.integrate(inward.abs() + 1e-3 * values.norm(dim=0)))
        rounding = (rounding_speed(velocity, mesh, time) * float(rule.measure) for rule, velocity in rules)
        if abs(net) > _IMBALANCE * gross and abs(net) > sum(rounding):
            names = ", ".join(velocity.name for _, velocity in prescribed)
            raise InputError(
                f"{names}: the net flow into the closed {place} is {net:.4g}{f' at t = {time:g}' if time else ''}, "
                'but the fluid is incompressible. Balance the velocities, or give a boundary velocity = "outflow"'
            )


def checked_start(model: Model, start: Solution | None, *, by_shape: bool = False) -> Solution:
    """The solution that a solver starts from, once the material laws and the terms' coefficients have been tried.

    `by_shape` says whether the solver has gradients by the mesh's points.
    """
    if model.mesh.points.requires_grad and not by_shape:
        raise InputError(
            "only steady results have gradients by the points of a mesh: for a run in time, make the Flow under "
            "torch.no_grad()"
        )
    start = start or initial_solution(model, {})
    if start.model is not model:
        raise InputError("the starting state belongs to another flow: make it with this flow's state()")
    for equation in model.transported:
        equation.diffusivity(start.evaluated_on(equation))
        for term in equation.terms:
            if isinstance(term, Storage):
                term.content(start.evaluated.on_points(term.points))
            elif isinstance(term, SplitTerm) and not term.conserving:
                term.response(start.evaluated.on_points(term.points))
            elif isinstance(term, Contact):
                term.coupling(start.evaluated.on_points(term.points))
    check_kelvin(start)
    check_balance(model, [start.time])
    check_capacities(model, start.evaluated)
    if text := turbulence(start):
        notice(text)
    return start
