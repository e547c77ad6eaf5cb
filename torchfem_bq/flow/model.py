"""A flow as the solvers see it: named equations, each a list of terms."""

from functools import cached_property

from torchfem_bq.base.exceptions import InputError
from torchfem_bq.expressions.coefficient import AXES
from torchfem_bq.fem.bdm import bdm_count
from torchfem_bq.flow.boundaries.outflow import ExteriorPressure
from torchfem_bq.flow.data.manufactured import compensations
from torchfem_bq.flow.discretisations import conforming, dg, hdiv
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.term import Term
from torchfem_bq.flow.terms import physical_terms
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.methods import Hdiv

_FORMULATIONS = {
    "taylor-hood": conforming.FORMULATION,
    "mini": conforming.FORMULATION,
    "hdiv": hdiv.FORMULATION,
    "dg": dg.FORMULATION,
}


class Model(Discretisation):
    """A discretisation with its terms: those of its `scheme`, and those of each module in `flow.terms`.

    Attributes:
        exterior_pressure: The equation of the pressure beyond an outflow, if that is not zero.
        equations: All of them by name: the velocity's, the pressure's, the exterior pressure's, and the scalars'.
        unknowns: The number of coefficients of all fields together, those on the boundary included.
    """

    def _add_terms(self) -> None:
        self.formulation = _FORMULATIONS[self.method.scheme]
        physics = physical_terms(self)
        self.exterior_pressure = ExteriorPressure.of(self, physics)
        equations: list[Equation | None] = [
            self.momentum,
            self.continuity,
            self.exterior_pressure,
            *self.scalars.values(),
        ]
        self.equations = {equation.name: equation for equation in equations if equation}
        self.unknowns = sum(map(self._count, self.fields.values()))

        terms = [*self.formulation.terms(self), *physics, *compensations(self, physics)]
        if self.exterior_pressure:
            terms += self.exterior_pressure.outflow_terms()
        for term in terms:
            if term.equation not in self.equations:
                names = " and ".join(data.name for data in term.data)
                raise InputError(f"{names}: the flow has no {term.equation} for this to act on")
            self.equations[term.equation].terms.append(term)
        for equation in self.transported:
            if not equation.law.variables - {*AXES}:
                equation.law_values(FieldValues(equation.basis.points, {}, 0.0))

    @property
    def terms(self) -> list[Term]:
        return [term for equation in self.equations.values() for term in equation.terms]

    @property
    def fields(self) -> dict[str, Equation]:
        """The equations of the fields that a solution has."""
        return {name: equation for name, equation in self.equations.items() if equation is not self.exterior_pressure}

    def on(self, mesh: Triangulation) -> "Model":
        """The same flow on another mesh."""
        data = self.fluid, self.boundaries, self.method, self.materials.regions, self.reader.scalars
        return Model(mesh, *data, self.controls.given, self.reader.tables)

    @cached_property
    def global_model(self) -> "Model":
        """The model on the global mesh."""
        return self.on(self.mesh.global_mesh) if self.mesh.part else self

    def _count(self, equation: Equation) -> int:
        if equation is self.momentum and isinstance(self.method, Hdiv):
            return bdm_count(equation.space)
        owned = (equation.present & equation.space.index_map.owns).sum()
        return equation.components * int(self.mesh.communicator.sum(owned))
