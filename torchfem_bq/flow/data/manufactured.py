"""The force and the sources under which given fields solve the equations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Derived, ScalarLike, VectorLike, is_listed
from torchfem_bq.fem.basis import added
from torchfem_bq.fem.operator import KnownTrial
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow.background import Background
from torchfem_bq.flow.data.transported import symbol_of
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import has_symmetric_stress
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.forms import along, div, source, viscous
from torchfem_bq.flow.term import DiffusiveFlux, SourceTerm, Term
from torchfem_bq.flow.variables import GEOMETRY, law_variables
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.regions import Region
from torchfem_bq.problem.scalars import Scalar


@dataclass(frozen=True)
class ManufacturedForce(Derived):
    """The force that balances inertia, viscosity and pressure for the `exact` fields."""

    exact: Mapping[str, Coefficient]


class Manufacture:
    """Gives a flow's parts the force and the sources that `exact` fields need, by automatic differentiation.

    These balance convection, diffusion and pressure. A model balances each other term by a `Compensation`. Where the
    conductivity jumps, the exact temperature must have a continuous flux.
    """

    def __init__(self, dim: int, exact: Mapping[str, ScalarLike | VectorLike]) -> None:
        self._axes = AXES[:dim]
        self._exact = {
            name: Coefficient(f"exact.{name}", data, (*self._axes, "t"), dim if name == "velocity" else None)
            for name, data in exact.items()
        }
        scalars = exact.keys() - {"velocity", "pressure", "temperature"}
        self._usual = (*self._axes, "t", *(symbol_of(name) for name in exact.keys() - {"velocity", "pressure"}))
        variables = law_variables(dim, heated="temperature" in exact, scalars=scalars)
        self._variables = {name: each for name, each in variables.items() if each.field != GEOMETRY}

    def fluid(self, fluid: Fluid) -> Fluid:
        if fluid.viscosity is None or fluid.material is not None or fluid.density is not None:
            raise InputError("manufacture = true needs the coefficients of the equations, and no material or density")
        if fluid.force is not None or fluid.heat_source is not None:
            raise InputError("manufacture = true derives force and heat_source: leave them out of [fluid]")
        if ("temperature" in self._exact) != (fluid.diffusivity is not None):
            raise InputError("manufacture = true needs exact.temperature exactly when the fluid has a diffusivity")
        if fluid.melting:
            raise InputError("manufacture = true cannot go with melting")
        viscosity = self._law("fluid.viscosity", fluid.viscosity)

        def force(values: dict[str, Tensor], law: Tensor, x: Tensor, t: Tensor) -> Tensor:
            u = values["velocity"]
            grad = derivative(u, x)
            inertia = derivative(u, t) + along(u, grad) if fluid.inertia else 0.0
            friction = _divergence(law * viscous(grad, has_symmetric_stress(fluid, viscosity)), x)
            return inertia - friction + derivative(values["pressure"], x)[0]

        balancing = ManufacturedForce(**vars(self._derived(force, viscosity)), exact=self._exact)
        if fluid.diffusivity is None:
            return replace(fluid, force=balancing)
        heating = self._source("temperature", self._law("fluid.diffusivity", fluid.diffusivity))
        return replace(fluid, force=balancing, heat_source=heating)

    def region(self, name: str, region: Region) -> Region:
        if region.force is not None or region.heat_source is not None:
            raise InputError(f"manufacture = true derives force and heat_source: leave them out of [region.{name}]")
        if region.diffusivity is None or "temperature" not in self._exact:
            return region
        law = self._law(f"region.{name}.diffusivity", region.diffusivity)
        given = 1.0 if region.heat_capacity is None else region.heat_capacity
        capacity = Coefficient(f"region.{name}.heat_capacity", given, self._axes)
        return replace(region, heat_source=self._source("temperature", law, capacity, moving=not region.solid))

    def scalar(self, name: str, scalar: Scalar) -> Scalar:
        if scalar.source is not None:
            raise InputError(f"manufacture = true derives the source: leave it out of [scalar.{name}]")
        if name not in self._exact:
            raise InputError(f"exact.scalars.{name} is missing, and manufacture = true needs it")
        return replace(scalar, source=self._source(name, self._law(f"scalar.{name}.diffusivity", scalar.diffusivity)))

    def _law(self, name: str, data: ScalarLike | VectorLike) -> Coefficient:
        components = len(self._axes) if is_listed(data) else None
        return Coefficient(name, data, self._usual, components, solution=self._variables)

    def _source(self, name: str, law: Coefficient, capacity: Coefficient | None = None, moving: bool = True) -> Derived:
        def balancing(values: dict[str, Tensor], law: Tensor, x: Tensor, t: Tensor) -> Tensor:
            grad = derivative(values[name], x)
            factor = capacity(x) if capacity else 1.0
            change = derivative(values[name], t) + moving * along(values["velocity"], grad)
            return (factor * change - _divergence(factor * law * grad, x))[0]

        return self._derived(balancing, law)

    def _derived(
        self, residual: Callable[[dict[str, Tensor], Tensor, Tensor, Tensor], Tensor], law: Coefficient
    ) -> Derived:
        """`residual` gets the values of the exact fields and of the law, and the place and the time."""

        @torch.enable_grad()
        def evaluate(**given: Tensor) -> Tensor:
            x = torch.stack([given[axis] for axis in self._axes]).detach().requires_grad_()
            t = (torch.zeros_like(x[0]) + given.get("t", 0.0)).detach().requires_grad_()
            values = {name: exact(x, t=t).expand(-1, *t.shape) for name, exact in self._exact.items()}
            read = {
                name: each.read(derivative(values[each.field], x) if each.sloping else values[each.field])
                for name, each in law.meanings.items()
            }
            return residual(values, law(x, t=t, **read).expand(-1, *t.shape), x, t).detach()

        in_time = any("t" in data.variables for data in (*self._exact.values(), law))
        return Derived(evaluate, (*self._axes, "t") if in_time else self._axes)


def _divergence(fluxes: Tensor, x: Tensor) -> Tensor:
    return torch.cat([div(derivative(flux, x)) for flux in fluxes])


def exact_fields(model: Discretisation) -> Mapping[str, Coefficient]:
    """Those that a model was manufactured for, if it was."""
    return model.fluid.force.exact if isinstance(model.fluid.force, ManufacturedForce) else {}


class Compensation(SourceTerm):
    """The source that cancels another term for the exact fields."""

    constant = True

    def __init__(self, model: Discretisation, term: Term, points: Quadrature) -> None:
        super().__init__(term.equation, points)
        self._term = term
        self._exact = exact_fields(model)
        self._scalars = [scalar.data for scalar in model.scalars.values()]

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield source, self._strong_form(old)

    @torch.enable_grad()
    def _strong_form(self, old: FieldValues) -> Tensor:
        x = old.points.x.detach().requires_grad_()
        values = {name: exact(x, t=old.time).expand(-1, *x.shape[1:]) for name, exact in self._exact.items()}
        trials = {name: KnownTrial(each, partial(derivative, each, x)) for name, each in values.items()}
        background = Background(excess={scalar.name: -scalar.reference_value(x) for scalar in self._scalars})
        fields = FieldValues(replace(old.points, x=x, cache={}), trials, old.time, background)
        density, flux = self._term.integrand(fields, fields)
        if flux is not None:
            density = added(density, -_divergence(flux.expand(*flux.shape[:2], *x.shape[1:]), x))
        return density.detach()


def compensations(model: Discretisation, terms: list[Term]) -> Iterator[Term]:
    """For those of the `terms` that a manufactured force and source leave out. Each has the rule of those."""
    if exact_fields(model):
        rules = {term.equation: term.points for term in terms if term.constant and term.on_cells}
        laws = {equation.law for equation in model.transported}
        for term in terms:
            is_other_flux = isinstance(term, DiffusiveFlux) and not (term.modelled or laws & {*term.data})
            if term.on_cells and (is_other_flux or not (term.conserving or term.constant)):
                yield Compensation(model, term, rules[term.equation])
