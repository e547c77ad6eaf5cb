"""What makes the convection of heat conservative, and keeps a stratified fluid at rest.

The skew form keeps constants and conserves heat if its wind has no divergence against the temperature's basis
functions S. The discrete velocity has none only against the pressure's, which are of one degree less. So each cell
adds a small field to the wind that cancels the `defect` (div u, S - I S), where I interpolates in the pressure's space.

Buoyancy gets the transpose of that correction, so that the work it does is the potential energy that convection
releases. This is a `fine_pressure`: the part of the hydrostatic pressure that the pressure's space cannot hold.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.reconstruction import Reconstruction
from torchfem_bq.flow.at import At
from torchfem_bq.flow.equations import Heat, Momentum


class _Potential(NamedTuple):
    """The function whose gradient is the buoyancy on a cell: its local coefficients, values and reference slopes."""

    local: Tensor
    values: Tensor
    slopes: Tensor


class Conservation:
    """Defects and loads are local integrals, (components, functions, cells), on the cells of the points of `at`."""

    def __init__(self, momentum: Momentum, heat: Heat, pressure: Basis[Quadrature]) -> None:
        self._momentum = momentum
        self._basis = heat.basis
        self._pressure = pressure
        self._cells = Reconstruction(heat.basis, pressure.space.element)
        self._one = heat.basis.gather(heat.basis.space.one)[:, :, :1]
        # Fluid passes a curved slip wall between its nodes. Along the axes it cannot.
        self.leaky_wall = momentum.slip_wall if momentum.constraints.oblique is not None else None

    def wind(self, at: At, potential: Tensor | None = None) -> Tensor:
        """The velocity that carries heat, at the cells' points. After a projection it is u - grad `potential`."""
        defect = self.defect(at, at.u.basis.local_divergence(at.u.local))
        if potential is not None:
            stiffness = self._pressure.local_integrals(Integrand(grad=self._pressure.gradients(potential)))
            defect = defect - self._cells.to_coarse.T @ stiffness
        if self.leaky_wall:
            wall = self.leaky_wall.points
            assert wall.cells is not None
            defect = defect.index_add(2, wall.cells, self.wall_defect(at.elsewhere(wall)))
        return at.u.value + self._cells.field(defect)

    def defect(self, at: At, divergence: Tensor) -> Tensor:
        """(divergence, S - I S), on cells or on facets."""
        return self._cells.detail.T @ basis_at(self._basis.space, at.points).local_integrals(Integrand(divergence))

    def wall_defect(self, at: At) -> Tensor:
        """What enters through the `leaky_wall`. Each node's share is taken out, since its facets' shares cancel."""
        passing = (at.u.value * at.points.normal).sum(0, keepdim=True)
        tested = basis_at(self._basis.space, at.points).local_integrals(Integrand(passing))
        return (at.u.local * self._wall_normals).sum(0, keepdim=True)[:, : tested.shape[1]] - tested

    def convection(self, defect: Tensor, at: At) -> Tensor:
        """The skew form of the wind that cancels `defect`."""
        return self._cells.skew_convection(defect, at.T.local)

    def fine_pressure(self, at: At, excess: Tensor) -> Tensor:
        """P - I P at the points, for the hydrostatic pressure P of each cell. `excess` is as for `Momentum.lift`."""
        cells = self._cells
        potential, temperature, product, rest = self._hydrostatic(at, excess)
        coarse = (cells.to_coarse @ potential) * (cells.to_coarse @ temperature)
        local = cells.detail @ rest - cells.from_coarse @ coarse
        return at.load / 2 * (product + basis_at(self._basis.space, at.points).local_values(local))

    def wall_load(self, at: At, excess: Tensor) -> Tensor:
        """The work of the hydrostatic pressure on what passes the `leaky_wall`: the transpose of `wall_defect`."""
        assert self.leaky_wall is not None
        potential, temperature, product, rest = self._hydrostatic(at, excess)
        pressure = product + basis_at(self._basis.space, at.points).local_values(rest)
        nodal = potential * temperature + rest
        nodal = torch.nn.functional.pad(nodal, (0, 0, 0, self._wall_normals.shape[1] - nodal.shape[1]))
        work = self.leaky_wall.local_integrals(Integrand(pressure * at.points.normal))
        return at.load / 2 * (nodal * self._wall_normals - work)

    def _hydrostatic(self, at: At, excess: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """2 P = potential * temperature + rest. Returns their local coefficients, and the product at the points."""
        basis = self._basis
        cells = slice(None) if at.points.cells is None else at.points.cells
        potential = _Potential(*(part[..., cells] for part in self._potential(at)))
        if (balanced := self._momentum.balanced_temperature) is None:
            temperature = at.T.local + excess * self._one
        else:
            exact = basis.space.from_nodes(balanced(basis.space.points, t=at.time) - at.datum)
            temperature = at.T.local - basis.gather(exact)[..., cells]
        values = basis.local_values(temperature)
        slopes = torch.addcmul(
            values * potential.slopes, potential.values, basis.local_slopes(temperature)[0], value=-1
        )
        if at.points is basis.points:
            product = potential.values * values
        else:
            here = basis_at(basis.space, at.points)
            product = here.local_values(potential.local) * here.local_values(temperature)
        return potential.local, temperature, product, self._cells.potential(slopes)

    def _potential(self, at: At) -> _Potential:
        buoyancy = self._momentum.buoyancy
        assert buoyancy is not None
        basis = self._basis
        cache = buoyancy.store(basis.points.cache)
        if (buoyancy, self) not in cache:
            slopes = self._cells.slopes(at.elsewhere(basis.points).data(buoyancy))
            local = self._cells.potential(slopes.expand_as(basis.points.x))
            cache[buoyancy, self] = _Potential(local, basis.local_values(local), basis.local_slopes(local)[0])
        return cache[buoyancy, self]

    @cached_property
    def _wall_normals(self) -> Tensor:
        assert self.leaky_wall is not None
        return self.leaky_wall.local_integrals(Integrand(self.leaky_wall.points.normal))
