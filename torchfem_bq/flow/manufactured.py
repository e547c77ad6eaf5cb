"""The force and the heat source under which given fields solve the equations."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError
from torchfem_bq.expressions.calculus import derivative
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Derived, Scalar, Vector
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.forms import along, div, viscous


@dataclass(frozen=True)
class ManufacturedForce(Derived):
    """It cancels the buoyancy of the exact `temperature`, which therefore has no hydrostatic pressure."""

    temperature: Coefficient


def manufactured(fluid: Fluid, dim: int, velocity: Vector, pressure: Scalar, temperature: Scalar | None) -> Fluid:
    """`fluid` with the force and heat source that the exact fields need, by automatic differentiation."""
    if fluid.force is not None or fluid.heat_source is not None:
        raise InputError("manufacture = true derives force and heat_source: leave them out of [fluid]")
    if (temperature is None) != (fluid.diffusivity is None):
        raise InputError("manufacture = true needs exact.temperature exactly when the fluid has a diffusivity")
    axes = AXES[:dim]
    fields, laws = (*axes, "t"), (*axes, "t", "T")
    data = {
        "u": Coefficient("exact.velocity", velocity, fields, dim),
        "p": Coefficient("exact.pressure", pressure, fields),
        "T": Coefficient("exact.temperature", temperature or 0.0, fields),
        "viscosity": Coefficient("fluid.viscosity", fluid.viscosity, laws),
        "diffusivity": Coefficient("fluid.diffusivity", fluid.diffusivity or 0.0, laws),
        "darcy": Coefficient("fluid.darcy", fluid.darcy, fields),
        "forchheimer": Coefficient("fluid.forchheimer", fluid.forchheimer, fields),
        "buoyancy": fluid.buoyancy_in(dim) or Coefficient("fluid.buoyancy", [0.0] * dim, fields, dim),
    }

    def divergence(fluxes: Tensor, x: Tensor) -> Tensor:
        return torch.cat([div(derivative(flux, x)) for flux in fluxes])

    def force(at: dict[str, Tensor], x: Tensor, t: Tensor) -> Tensor:
        u, grad = at["u"], derivative(at["u"], x)
        inertia = derivative(u, t) + along(u, grad) if fluid.inertia else 0.0
        friction = divergence(at["viscosity"] * viscous(grad, fluid.stress == "symmetric"), x)
        drag = at["darcy"] + at["forchheimer"] * u.norm(dim=0) ** (fluid.forchheimer_exponent - 2)
        buoyancy = (at["T"] - fluid.reference_temperature) * at["buoyancy"]
        return inertia - friction + drag * u + derivative(at["p"], x)[0] - buoyancy

    def source(at: dict[str, Tensor], x: Tensor, t: Tensor) -> Tensor:
        grad = derivative(at["T"], x)
        return (derivative(at["T"], t) + along(at["u"], grad) - divergence(at["diffusivity"] * grad, x))[0]

    def derived(residual: Callable[[dict[str, Tensor], Tensor, Tensor], Tensor]) -> Derived:
        @torch.enable_grad()
        def evaluate(**variables: Tensor) -> Tensor:
            x = torch.stack([variables[axis] for axis in axes]).detach().requires_grad_()
            t = (torch.zeros_like(x[0]) + variables.get("t", 0.0)).detach().requires_grad_()
            theta = data["T"](x, t=t)[0]
            at = {name: value(x, t=t, T=theta).expand(-1, *t.shape) for name, value in data.items()}
            return residual(at, x, t).detach()

        return Derived(evaluate, fields if any("t" in value.variables for value in data.values()) else axes)

    balancing = ManufacturedForce(**vars(derived(force)), temperature=data["T"])
    return replace(fluid, force=balancing, heat_source=None if temperature is None else derived(source))
