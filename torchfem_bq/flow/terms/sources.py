"""Given loads: the body force, each scalar's source, and its fluxes through walls."""

from collections.abc import Iterator

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, reference_rule
from torchfem_bq.flow.discretisation import Discretisation
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.methods import Hdiv
from torchfem_bq.flow.term import SplitTerm, Term

_MOST_FORCE_POINTS = 3_000_000


class Source(SplitTerm):
    """The integral of a `density` over cells or facets."""

    constant = True

    def __init__(self, equation: Equation, points: Quadrature, density: Coefficient) -> None:
        super().__init__(equation.name, points)
        self.density = density
        self._driven = equation.driven

    def source(self, old: FieldValues) -> Integrand:
        density = old.coefficient(self.density)
        return Integrand(old.load * density if self._driven else density)


def terms(model: Discretisation) -> Iterator[Term]:
    if model.fluid.force is not None:
        density = model.field_data("fluid.force", model.fluid.force, model.mesh.dim)
        force = Source(model.momentum, _force_rule(model, density), density)
        # A force that varies is no weight. It may drive a shear flow, or belong to an exact solution.
        force.hydrostatic = not density.variables - {"t"}
        yield force
    for scalar in model.scalars.values():
        if scalar.data.source:
            yield Source(scalar, model.quadrature, scalar.data.source)
        for patch in model.patches:
            if flux := patch.data.get(scalar.data.flux_key):
                yield Source(scalar, scalar.facet_basis(patch.facets).points, flux)


def _force_rule(model: Discretisation, force: Coefficient) -> Quadrature:
    """For `hdiv`, as fine a rule as memory allows: its error in a gradient force moves u by 1 / nu times as much."""
    mesh = model.mesh
    if not (isinstance(model.method, Hdiv) and force.variables):
        return model.quadrature
    sizes = {degree: len(reference_rule(mesh.reference.kind, degree)[1]) for degree in (9, 12, 15)}
    affordable = [degree for degree, size in sizes.items() if size * len(mesh.cells) <= _MOST_FORCE_POINTS]
    return cell_quadrature(mesh, max(affordable)) if affordable else model.quadrature
