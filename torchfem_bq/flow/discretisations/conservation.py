"""What makes the convection of a scalar conservative, and keeps a stratified fluid at rest.

The skew form keeps constants and conserves the scalar if its wind has no divergence against the scalar's basis
functions S. The discrete velocity has none only against the pressure's, which are of one degree less. So each cell
adds a small field to the wind that cancels the `defect` (div u, S - I S), where I interpolates in the pressure's space.

Buoyancy gets the transpose of that correction, so that the work it does is the potential energy that convection
releases. This is a `fine_pressure`: the part of the hydrostatic pressure that the pressure's space cannot hold.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import weighted_sum
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand, basis_at
from torchfem_bq.fem.operator import FieldTrial, Trial
from torchfem_bq.fem.quadrature import points_in
from torchfem_bq.fem.reconstruction import Reconstruction
from torchfem_bq.flow.data.manufactured import exact_fields
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import ScalarEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.mesh.gradients import tracking


class Conservation:
    """Defects and loads are local integrals, (components, functions, cells), on the cells of the points of `fields`."""

    def __init__(self, model: Discretisation, scalar: ScalarEquation) -> None:
        self.scalar = scalar
        self._basis = basis_at(scalar.space, model.quadrature)
        self._cells = Reconstruction(self._basis, model.continuity.basis)
        self._exact = exact_fields(model).get(scalar.name)
        # Fluid passes a curved slip wall between its nodes. Along the axes it cannot.
        self.leaky_wall = model.momentum.slip_wall if model.momentum.constraints.oblique is not None else None

    def wind(self, fields: FieldValues) -> Tensor:
        """The wind that cancels the `cell_defect`."""
        return self._cells_for(fields.u).wind(fields.u, fields.step_data.get("potential"))

    def wall_wind(self, fields: FieldValues) -> Tensor:
        """The wind that cancels the `wall_defect`, at the points of all cells."""
        defect = self.wall_defect(fields)
        return self._cells.field(defect.new_zeros(1, *self._basis.dofs.shape).index_add(2, fields.points.cells, defect))

    def cell_defect(self, fields: FieldValues) -> Tensor:
        """That of the velocity. After a projection, the wind is u - grad potential."""
        return self._cells.cell_defect(fields.u, fields.step_data.get("potential"))

    def defect(self, fields: FieldValues, divergence: Tensor) -> Tensor:
        """(divergence, S - I S), on cells or on facets."""
        return self._cells.defect(fields.points, divergence)

    def wall_defect(self, fields: FieldValues) -> Tensor:
        """What enters through the `leaky_wall`. Each node's share is taken out, since its facets' shares cancel."""
        passing = (fields.u.value * fields.points.normal).sum(0, keepdim=True)
        tested = basis_at(self._basis.space, fields.points).local_integrals(Integrand(passing))
        shares = (fields.u.local * self._wall_normals).sum(0, keepdim=True)
        return torch.nn.functional.pad(shares, (0, 0, 0, tested.shape[1] - shares.shape[1])) - tested

    def convection(self, defect: Tensor, fields: FieldValues) -> Tensor:
        """The skew form of the wind that cancels `defect`."""
        return self._cells.skew_convection(defect, fields[self.scalar.name].local)

    def cell_pressure(self, fields: FieldValues) -> Tensor:
        """2 (P - I P) at the points of all cells, for the hydrostatic pressure P of each cell."""
        scalar = fields[self.scalar.name]
        return self._cells_for(scalar).buoyant_pressure(self._potential(fields), scalar, self._shift(fields))

    def fine_pressure(self, fields: FieldValues) -> Tensor:
        """P - I P on facets."""
        return 0.5 * self._cells.fine_pressure(fields.points, *self._hydrostatic(fields))

    def wall_load(self, fields: FieldValues) -> Tensor:
        """The work of the hydrostatic pressure on what passes the `leaky_wall`: the transpose of `wall_defect`."""
        assert self.leaky_wall is not None
        potential, scalar, rest = self._hydrostatic(fields)
        values = basis_at(self._basis.space, fields.points).local_values
        pressure = values(potential) * values(scalar) + values(rest)
        nodal = potential * scalar + rest
        nodal = torch.nn.functional.pad(nodal, (0, 0, 0, self._wall_normals.shape[1] - nodal.shape[1]))
        work = self.leaky_wall.local_integrals(Integrand(pressure * fields.points.normal))
        return 0.5 * (nodal * self._wall_normals - work)

    def _cells_for(self, trial: Trial) -> Reconstruction:
        return trial.basis.fused(self._cells) if isinstance(trial, FieldTrial) else self._cells

    def _hydrostatic(self, fields: FieldValues) -> tuple[Tensor, Tensor, Tensor]:
        """The local coefficients of 2 P = potential * scalar + rest, in the cells of some facets."""
        potential = self._potential(fields)[..., fields.points.cells]
        scalar = fields[self.scalar.name].local + basis_at(self._basis.space, fields.points).gather(self._shift(fields))
        return potential, scalar, self._cells.remainder(potential, scalar)

    def _shift(self, fields: FieldValues) -> Tensor:
        """What must be added to the scalar's coefficients to give those that the buoyancy multiplies."""
        space = self._basis.space
        if self._exact is None:
            return weighted_sum((fields.background.excess.get(self.scalar.name, 0.0),), (space.one,))
        # A manufactured force cancels the buoyancy of the exact field, which so has no hydrostatic pressure.
        return space.from_nodes(fields.offset(self.scalar.name) - self._exact(space.points, t=fields.time))

    def _potential(self, fields: FieldValues) -> Tensor:
        """The local coefficients of the function whose gradient is the buoyancy on each cell."""
        buoyancy = self.scalar.data.buoyancy
        assert buoyancy is not None
        points = self._basis.points
        cache = buoyancy.store(points.data_cache)
        if (buoyancy, self) not in cache:
            slopes = self._cells.slopes(fields.on_points(points).coefficient(buoyancy))
            cache[buoyancy, self] = self._cells.potential(slopes.expand_as(points.x))
        return cache[buoyancy, self]

    @cached_property
    def _wall_normals(self) -> Tensor:
        assert self.leaky_wall is not None
        normal = self.leaky_wall.points.normal
        with tracking(normal):
            return self.leaky_wall.local_integrals(Integrand(normal))


class Weight(Conservation):
    """The fine pressure of a `force` that depends on the scalars in any way."""

    def __init__(self, model: Discretisation, force: Coefficient) -> None:
        super().__init__(model, next(iter(model.scalars.values())))
        self._force = force

    def cell_pressure(self, fields: FieldValues) -> Tensor:
        return self._cells_for(fields[self.scalar.name]).forced_pressure(fields.coefficient(self._force))

    def _hydrostatic(self, fields: FieldValues) -> tuple[Tensor, Tensor, Tensor]:
        inside = self._inside(fields)
        force = inside.coefficient(self._force).expand(-1, *inside.points.x.shape[1:])
        rest = 2 * self._cells.potential(self._cells.slopes(force, fields.points.cells))
        zero = torch.zeros_like(rest)
        return zero, zero, rest

    def _inside(self, fields: FieldValues) -> FieldValues:
        """From the scalars on some facets to those at the points of the rule on their cells."""
        facets = fields.points
        if self not in facets.cache:
            with tracking(facets.x):
                facets.cache[self] = points_in(facets.mesh, facets.cells, self._basis.points.reference)
        points = facets.cache[self]
        names = {each.field for each in self._force.meanings.values()} & fields.functions.keys()
        trials = {name: Trial(basis_at(fields[name].basis.space, points), fields[name].local) for name in names}
        return FieldValues(points, trials, fields.time, fields.background)
