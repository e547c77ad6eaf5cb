"""The weak divergence B of a vector field, and its transpose."""

from torch import Tensor

from torchfem_bq.codegen.sparse import Mapped
from torchfem_bq.fem.basis import Basis, Integrand
from torchfem_bq.fem.quadrature import Quadrature


class Divergence:
    """From the space of the basis `velocity` to that of `pressure`, which share their rule."""

    def __init__(self, velocity: Basis[Quadrature], pressure: Basis[Quadrature]) -> None:
        self._velocity = velocity
        self._pressure = pressure

    def __call__(self, velocity: Tensor) -> Tensor:
        """(div u, q) for every q."""
        return self._pressure.space.index_map.halo_sum(self._share(velocity))

    def transposed(self, pressure: Tensor) -> Tensor:
        """(p, div v) for every v."""
        return self._velocity.space.index_map.halo_sum(self._transposed_share(pressure))

    def transposed_operand(self, pressure: Tensor) -> Tensor | Mapped:
        """The same for a pointwise function to read."""
        return self.transposed(pressure)

    def _share(self, velocity: Tensor) -> Tensor:
        divergence = self._velocity.local_divergence(self._velocity.gather(velocity))
        return self._pressure.scatter.share(self._pressure.local_integrals(Integrand(divergence)))

    def _transposed_share(self, pressure: Tensor) -> Tensor:
        return self._velocity.scatter.share(self._velocity.local_pressure_load(self._pressure.values(pressure)))
