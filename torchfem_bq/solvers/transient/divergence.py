"""The weak divergence of the velocity, and its transpose."""

from torch import Tensor

from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.flow import forms
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.model import Model
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.adjoint import linear


class Divergence:
    def __init__(self, model: Model, kernels: Kernels) -> None:
        dim = model.mesh.directions
        velocity = model.momentum.space
        pressure = model.continuity.space
        self._is_shared = bool(model.mesh.part)
        divergence = Form(model.quadrature, dim, ((forms.divergence,),))
        gradient = Form(model.quadrature, 1, ((forms.PRESSURE_LOADS[dim],),))
        self._divergence = kernels.operator(divergence, kernels.full, velocity, (pressure, 1))
        self._gradient = kernels.operator(gradient, kernels.full, pressure, (velocity, dim))

    def __call__(self, velocity: Tensor) -> Tensor:
        """(div u, q) for every q."""
        return linear(self._divergence, self._gradient, velocity)

    def transposed(self, pressure: Tensor) -> Tensor:
        """(p, div v) for every v."""
        return linear(self._gradient, self._divergence, pressure)

    def transposed_operand(self, pressure: Tensor) -> Tensor | Mapped:
        """The same for a pointwise function to read."""
        if pressure.requires_grad or self._is_shared:
            return self.transposed(pressure)
        return self._gradient.operand(pressure)
