"""The pressures of openings and fans, for the pressure correction, which itself changes none on an outflow."""

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.terms.pressures import OpeningPressure
from torchfem_bq.solvers.transient.splitting.pressure import PressureSolver


class OpeningPressures:
    """Harmonic pressures with given means on such openings. A step starts with the present means in its pressure."""

    @torch.no_grad()
    def __init__(self, model: Model, terms: list[OpeningPressure], pressure: PressureSolver) -> None:
        self._terms = terms
        self._communicator = model.mesh.communicator
        space = model.continuity.space
        ones = Integrand(space.one.new_ones(1, 1, 1))
        shares = [basis_at(space, term.points).integrate(ones) / term.points.measure for term in terms]
        self._shares = space.index_map.owned(torch.cat(shares))
        indicators = (torch.zeros_like(space.one).index_fill_(1, space.nodes_on(t.points.facets), 1) for t in terms)
        harmonic = torch.cat([pressure.harmonic(each) for each in indicators])
        means = self._communicator.sum(harmonic @ self._shares.T)
        self._units = torch.linalg.pinv(means.cpu()).to(means) @ harmonic

    @classmethod
    def of(cls, model: Model, pressure: PressureSolver) -> "OpeningPressures | None":
        terms = [term for term in model.momentum.terms if isinstance(term, OpeningPressure)]
        return cls(model, terms, pressure) if terms else None

    def given(self, fields: FieldValues) -> Tensor:
        """That with the means of the data."""
        means = [term.points.mean(fields.on_points(term.points).coefficient(term.given)) for term in self._terms]
        return torch.cat(means)[None] @ self._units

    def within(self, pressure: Tensor) -> Tensor:
        """That with the means of a pressure, which may be from before the data were changed."""
        return self._communicator.sum(pressure @ self._shares.T) @ self._units
