"""The weak divergence B of a vector field, and its transpose."""

from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.quadrature import Quadrature


class Divergence:
    """From the space of the basis `velocity` to that of `pressure`, which share their rule."""

    def __init__(self, velocity: Basis[Quadrature], pressure: Basis[Quadrature]) -> None:
        self._velocity = velocity
        self._pressure = pressure

    def __call__(self, velocity: Tensor) -> Tensor:
        """(div u, q) for every q."""
        basis = self._velocity
        return self._pressure.integrate(Integrand(basis.local_divergence(basis.gather(velocity))))

    def transposed(self, pressure: Tensor) -> Tensor:
        """(p, div v) for every v."""
        return self._velocity.scatter(self._velocity.local_pressure_load(self._pressure.values(pressure)))
