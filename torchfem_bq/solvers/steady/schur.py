"""The inverse of the pressure's Schur complement, by a commutator (Kay, Loghin and Wathen 2002).

Let the velocity's operator be F = m + w . grad - nu Laplace, and let a phi solve div(c grad phi) = r. The pressure that
drives the velocity c grad phi is about c m phi + c w . grad phi - nu r. With c near 1 / m, that holds for a drag or a
pseudo-time step that varies by any factor.
"""

from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import ratio
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.flow import forms
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.solvers.steady.cells import CellScales
from torchfem_bq.solvers.steady.cycle import Cycle, Wind

_VISCOUS = 2.5  # The inf-sup constant is below 1, and stabilisation stiffens the shortest waves.
_CHEBYSHEV = 1.13, 3.15  # the steps for a mass matrix whose eigenvalues are 1/5 to 1 times those of the lumped one
_NEGLIGIBLE = 0.02  # of the rate of convection and diffusion in a cell: a mass that does not count


class SchurComplement:
    """`diagonal` has about that of the complement, (1, dofs)."""

    def __init__(self, model: Model, kernels: Kernels) -> None:
        self._basis = basis = model.continuity.basis
        self._kernels = kernels
        self._levels = model.pressure_levels()
        self._cells = model.cached(CellScales)
        free = model.continuity.one.index_fill(1, basis.space.nodes_on(model.momentum.outflow_facets), 0)
        self._poisson = Cycle(model, basis, Constraints(free * ~self._levels.first_nodes), kernels)
        self._inverse_mass = self._inverse(1.0)

    def update(self, velocity: Cycle, wind: Wind, damping: Tensor, transposed: bool, coarse: bool) -> None:
        """For the operator of the `velocity`, which convects with the `wind`, plus a mass as a `damping`.

        Unless `coarse`, the Poisson problem stays as it is.
        """
        mass = velocity.mass + damping
        rate = wind.rate
        rule = self._basis.points
        squares = self._cells.spacing.to(rate) ** 2
        viscosity = velocity.diffusivity + velocity.grad_div + 1 - self._cells.fluid.to(rate)
        self._lumped = self._inverse(viscosity)
        fluidity = Form(rule, 1, ((forms.mass, (1 / viscosity).to(rule.x)),))
        self._mass = self._kernels.operator(fluidity, rate.dtype, self._basis.space, packed=True)
        self.diagonal = self._basis.scatter(self._poisson.masses[None] / (viscosity + (velocity.mass + rate) * squares))
        if coarse:
            self._mobility = 1 / (mass + _NEGLIGIBLE * (rate + viscosity / squares))
            self._poisson.update([Form(rule, 1, ((forms.diffusion, self._mobility.to(rule.x)),))])
            self._poisson.assemble()
            self._poisson.build_multigrid()
        factors = (self._mobility * mass).to(rule.x), (self._mobility * wind.mean).to(rule.x)
        form = Form(rule, 1, ((_carried_back if transposed else _carried, *factors),))
        self._commuted = self._kernels.operator(form, rate.dtype, self._basis.space, packed=True)
        self._transposed = transposed

    def __call__(self, load: Tensor) -> Tensor:
        """In a closed part, the load at the node that is held follows from all others, and the result is 0 there."""
        levels = self._levels
        if len(levels.ones):
            load = levels.completed(load.to(levels.ones)).to(load)
        if self._transposed:
            pressure = self._poisson(self._commuted(self._inverse_mass * load))
        else:
            pressure = self._inverse_mass * self._commuted(self._poisson(load))
        first = _CHEBYSHEV[0] * self._lumped * load
        pressure += _VISCOUS * (first + _CHEBYSHEV[1] * self._lumped * (load - self._mass(first)))
        return levels.pinned(pressure.to(levels.ones)).to(load) if len(levels.ones) else pressure

    def _inverse(self, viscosity: Tensor | float) -> Tensor:
        """That of the lumped mass over a viscosity."""
        masses = self._basis.scatter(self._poisson.masses[None] / viscosity)
        return ratio(torch.ones_like(masses), masses)


def _carried(p: Any, mass: Any, wind: Any) -> Integrand:
    return Integrand(p.value * mass + forms.along(wind, p.grad))


def _carried_back(p: Any, mass: Any, wind: Any) -> Integrand:
    return Integrand(p.value * mass, p.value[:, None] * wind)
