"""The force and the heat source under which given fields solve the equations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Derived, Scalar, Vector
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.operator import KnownTrial
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.datum import Datum
from torchfem_bq.flow.discretisation import Discretisation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.forms import along, div, viscous
from torchfem_bq.flow.term import SplitTerm, Term


@dataclass(frozen=True)
class ManufacturedForce(Derived):
    """The force that balances inertia, viscosity and pressure for the `exact` fields."""

    exact: Mapping[str, Coefficient]


def manufactured(fluid: Fluid, dim: int, velocity: Vector, pressure: Scalar, temperature: Scalar | None) -> Fluid:
    """`fluid` with the force and the heat source that the exact fields need, by automatic differentiation.

    These balance convection, diffusion and pressure. A model balances each other term by a `Compensation`.
    """
    if fluid.force is not None or fluid.heat_source is not None:
        raise InputError("manufacture = true derives force and heat_source: leave them out of [fluid]")
    if (temperature is None) != (fluid.diffusivity is None):
        raise InputError("manufacture = true needs exact.temperature exactly when the fluid has a diffusivity")
    axes = AXES[:dim]
    variables = (*axes, "t")
    data = {
        "velocity": Coefficient("exact.velocity", velocity, variables, dim),
        "pressure": Coefficient("exact.pressure", pressure, variables),
        "temperature": Coefficient("exact.temperature", temperature or 0.0, variables),
        "viscosity": Coefficient("fluid.viscosity", fluid.viscosity, (*variables, "T")),
        "diffusivity": Coefficient("fluid.diffusivity", fluid.diffusivity or 0.0, (*variables, "T")),
    }

    def divergence(fluxes: Tensor, x: Tensor) -> Tensor:
        return torch.cat([div(derivative(flux, x)) for flux in fluxes])

    def force(values: dict[str, Tensor], x: Tensor, t: Tensor) -> Tensor:
        u = values["velocity"]
        grad = derivative(u, x)
        inertia = derivative(u, t) + along(u, grad) if fluid.inertia else 0.0
        friction = divergence(values["viscosity"] * viscous(grad, fluid.stress == "symmetric"), x)
        return inertia - friction + derivative(values["pressure"], x)[0]

    def source(values: dict[str, Tensor], x: Tensor, t: Tensor) -> Tensor:
        grad = derivative(values["temperature"], x)
        change = derivative(values["temperature"], t) + along(values["velocity"], grad)
        return (change - divergence(values["diffusivity"] * grad, x))[0]

    def derived(residual: Callable[[dict[str, Tensor], Tensor, Tensor], Tensor]) -> Derived:
        @torch.enable_grad()
        def evaluate(**given: Tensor) -> Tensor:
            x = torch.stack([given[axis] for axis in axes]).detach().requires_grad_()
            t = (torch.zeros_like(x[0]) + given.get("t", 0.0)).detach().requires_grad_()
            theta = data["temperature"](x, t=t)[0]
            values = {name: value(x, t=t, T=theta).expand(-1, *t.shape) for name, value in data.items()}
            return residual(values, x, t).detach()

        return Derived(evaluate, variables if any("t" in value.variables for value in data.values()) else axes)

    exact = {name: data[name] for name in ("velocity", "pressure", "temperature")}
    balancing = ManufacturedForce(**vars(derived(force)), exact=exact)
    return replace(fluid, force=balancing, heat_source=None if temperature is None else derived(source))


def exact_fields(model: Discretisation) -> Mapping[str, Coefficient]:
    """Those that a model was manufactured for, if it was."""
    return model.fluid.force.exact if isinstance(model.fluid.force, ManufacturedForce) else {}


class Compensation(SplitTerm):
    """The source that cancels another term for the exact fields."""

    constant = True

    def __init__(self, model: Discretisation, term: Term, points: Quadrature) -> None:
        super().__init__(term.equation, points)
        self._term = term
        self._exact = exact_fields(model)
        self._scalars = [scalar.data for scalar in model.scalars.values()]

    def source(self, old: FieldValues) -> Integrand | Tensor:
        x = old.points.x
        trials = {
            name: KnownTrial(exact(x, t=old.time).expand(-1, *x.shape[1:]), partial(_gradient, exact, x, old.time))
            for name, exact in self._exact.items()
        }
        datum = Datum(excess={scalar.name: -scalar.reference_value(x) for scalar in self._scalars})
        fields = FieldValues(old.points, trials, old.time, datum)
        return self._term.integrand(fields, fields)


def compensations(model: Discretisation, terms: list[Term]) -> Iterator[Term]:
    """For those of the `terms` that a manufactured force and source leave out. Each has the rule of those."""
    if exact_fields(model):
        rules = {term.equation: term.points for term in terms if term.constant and term.on_cells}
        for term in terms:
            if term.on_cells and not (term.conserving or term.constant):
                yield Compensation(model, term, rules[term.equation])


@torch.enable_grad()
def _gradient(exact: Coefficient, x: Tensor, time: float) -> Tensor:
    x = x.detach().requires_grad_()
    return derivative(exact(x, t=time).expand(-1, *x.shape[1:]), x).detach()
