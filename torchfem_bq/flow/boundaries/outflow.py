"""The pressure beyond an outflow: hydrostatic, as in a channel that goes on.

Along the outflow, the gradient of this pressure P is the body force, in the sense of least squares. Its mean is zero on
each opening. The traction there is -P n. The force is that on the ambient fluid, where a patch says what that is.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand, basis_at, total
from torchfem_bq.fem.constraints import Constraints
from torchfem_bq.fem.function import Function
from torchfem_bq.fem.operator import KnownTrial, Trial
from torchfem_bq.fem.quadrature import FacetQuadrature, facet_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.boundaries.openings import given_ambient
from torchfem_bq.flow.boundaries.patches import Patch, facets_of
from torchfem_bq.flow.data.manufactured import exact_fields
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.forms import along
from torchfem_bq.flow.term import CoupledTerm, Term
from torchfem_bq.mesh.gradients import varies


class ExteriorPressure(Equation):
    """The equation of P, on the `points` of the outflow. Its unknowns are the `nodes` of its space that lie there."""

    def __init__(self, model: Discretisation, patches: list[Patch], forces: list[Term]) -> None:
        mesh = model.mesh
        facets = facets_of(mesh, patches)
        velocity = model.momentum.space
        # The pressure of a linear stratification is quadratic.
        space = model.cut_open(velocity.continuous if velocity.element.degree > 1 else Space(mesh, 2))
        self.points = facet_quadrature(mesh, facets, space.element.facet_degree)
        super().__init__("exterior pressure", basis_at(space, self.points))
        self.nodes = space.nodes_on(facets)
        self._forces = forces
        self._spaces = {name: scalar.space for name, scalar in model.scalars.items()}
        # By scalar, for each patch with an ambient value: the places of its facets among all, its rule, and that value.
        self._ambient: dict[str, list[tuple[Tensor, FacetQuadrature, Coefficient]]] = defaultdict(list)
        places = torch.arange(len(facets), device=facets.device).split([len(patch.facets) for patch in patches])
        for (patch, own), scalar in product(zip(patches, places), model.scalars.values()):
            if ambient := given_ambient(scalar, patch):
                rule = facet_quadrature(mesh, patch.facets, space.element.facet_degree)
                self._ambient[scalar.name].append((own, rule, ambient))
        # A faint mass term gives each opening the mean zero.
        width = self.points.measure ** (1 / (mesh.body_dim - 1))
        self._anchor = torch.finfo(mesh.points.dtype).eps ** 0.4 / width**2

    @classmethod
    def of(cls, model: Discretisation, terms: list[Term]) -> "ExteriorPressure | None":
        """None if none of the `terms` is a force along a hydrostatic outflow."""
        patches = [patch for patch in model.patches if patch.hydrostatic]
        forces = [term for term in terms if term.hydrostatic]
        if not (patches and forces) or exact_fields(model):
            return None
        exterior = cls(model, patches, forces)
        return exterior if any(exterior._acts_along(model, term) for term in forces) else None

    def form(self, exterior: Trial) -> Integrand:
        return Integrand(self._anchor * exterior.value, self._tangential(exterior.grad))

    def load(self, fields: FieldValues) -> Tensor:
        """What the test function's gradient multiplies on the right-hand side."""
        if exterior := fields.background.exterior:
            fields = fields.with_functions({name: Function(self._spaces[name], exterior[name]) for name in exterior})
        outside = {name: self._outside(name, fields) for name in self._ambient}
        fields = replace(fields, functions={**fields.functions, **outside})
        force = -sum((term.sink(fields) for term in self._forces), torch.zeros_like(self.points.normal))
        return self._tangential(force[None])

    def outflow_terms(self) -> list[Term]:
        """Its own terms, and its traction on the fluid."""

        def least_squares(new: FieldValues, old: FieldValues) -> Integrand:
            return total([self.form(new[self.name]), Integrand(grad=-self.load(old))])

        def traction(new: FieldValues, old: FieldValues) -> Integrand:
            return Integrand(new[self.name].value * new.points.normal)

        return [
            CoupledTerm(self.name, self.points, least_squares, in_projection=True),
            CoupledTerm("velocity", self.points, traction, role="wall", in_projection=True),
        ]

    def unknowns(self) -> Unknowns:
        free = torch.zeros_like(self.space.one)
        free[0, self.nodes] = 1
        return Unknowns.constrained(self.space, Constraints(free), torch.zeros_like(free))

    def _outside(self, name: str, fields: FieldValues) -> Trial:
        """A scalar with its ambient values, on the patches that give any."""
        inside = fields[name]
        values = inside.value
        for places, rule, ambient in self._ambient[name]:
            given = fields.on_points(rule).coefficient(ambient) - fields.offset(name)
            values = values.index_copy(2, places, given.expand(1, *rule.weights.shape))
        return KnownTrial(values, lambda: inside.grad)

    def _acts_along(self, model: Discretisation, term: Term) -> bool:
        """Whether a force may have a tangential part. One with constant data is tried on uniform fields."""
        turns = varies(self.points.normal * self.mesh.extent.max(), self.mesh.points)
        if turns or any(data.variables or data.foreign for data in term.data):
            return True
        uniform = {}
        for equation in model.transported:
            direction = self.mesh.tensor([1.0, 2.0**0.5, 3.0**0.5][: equation.components])
            uniform[equation.name] = Function(equation.space, direction[:, None] * equation.space.one)
        force = term.sink(FieldValues(self.points, uniform, 0.0))
        slanted = self._tangential(force[None]).abs() > 1e-6 * force.norm(dim=0)
        return self.mesh.communicator.any(bool(slanted.any()))[0]

    def _tangential(self, grad: Tensor) -> Tensor:
        return grad - along(self.points.normal, grad)[:, None] * self.points.normal
