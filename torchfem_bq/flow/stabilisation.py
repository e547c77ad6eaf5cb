"""Local projection stabilisation in the streamline direction (Dallmann 2015, section 2.2.3)."""

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import Quadrature


class LocalProjection:
    """One-level LPS with `law` for tau, in the cell diameter h and the largest speed on the cell."""

    def __init__(self, law: Coefficient, quadrature: Quadrature, fluctuation: Fluctuation) -> None:
        self.fluctuation = fluctuation
        self._law = law
        self._shares = quadrature.weights / quadrature.weights.sum(0)
        self._centres = (quadrature.x * self._shares).sum(1)
        self._diameters = quadrature.mesh.diameters
        law.checked(self._centres, sign=">= 0", h=self._diameters, speed=1.0)

    def streamline(self, wind: Tensor) -> Tensor:
        """The cell mean of the wind times the square root of tau, (dim, 1, cells)."""
        # At rest, a law such as h / speed is infinite while the term that it multiplies vanishes.
        speed = wind.square().sum(0).amax(0).clamp(min=torch.finfo(wind.dtype).tiny ** 0.4).sqrt()
        tau = self._law.checked(self._centres, sign=">= 0", h=self._diameters, speed=speed)
        return tau.clamp(min=torch.finfo(wind.dtype).tiny).sqrt() * (wind * self._shares).sum(1, keepdim=True)
