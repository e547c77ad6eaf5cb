"""The body force, each scalar's source, and its fluxes through walls."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, reference_rule
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.axis import check_gravity
from torchfem_bq.flow.data.loads import Load
from torchfem_bq.flow.data.manufactured import exact_fields
from torchfem_bq.flow.data.piecewise import pieces_of
from torchfem_bq.flow.data.transported import symbol_of
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.equation import Equation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.nonlinear_sources import NonlinearSource
from torchfem_bq.flow.term import SourceTerm, Term
from torchfem_bq.problem.methods import Hdiv

_MOST_FORCE_POINTS = 3_000_000


class Source(SourceTerm):
    """The integral of a `given` density over cells or facets. It does not read the value of its own scalar."""

    def __init__(self, equation: Equation, load: Load) -> None:
        super().__init__(equation.name, load.rule)
        self.load = load
        self.given = load.given
        self.constant = not load.given.symbols

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.source, self.load.values(old)


class Force(Source):
    """Where it depends on the scalars it is a weight, as that of water near its density maximum is."""

    def __init__(self, equation: Equation, load: Load) -> None:
        super().__init__(equation, load)
        # Any other force that varies may drive a shear flow, or belong to an exact solution.
        self.hydrostatic = bool(self.scalars_read) or not self.given.variables - {"t"}

    def parts(self, old: FieldValues) -> Iterator[Part]:
        balanced = 0.0 if old.background.force is None else old.background.force[:, None, None]
        yield unbalanced, self.load.values(old), balanced

    def buoyancy(self, fields: FieldValues) -> dict[str, Tensor]:
        return {name: fields.slope(lambda varied: varied.coefficient(self.given), name) for name in self.scalars_read}


def unbalanced(u: Any, force: Any, balanced: Any) -> Integrand:
    """The background's pressure holds the `balanced` part of the force."""
    return forms.source(u, force - balanced)


class DependentSource(NonlinearSource):
    """A source or a flux that depends on its own scalar, as a reaction or radiation does."""

    def __init__(self, equation: Equation, load: Load) -> None:
        super().__init__(equation.name, load.rule)
        self.load = load
        self.given = load.given

    def density(self, fields: FieldValues) -> Tensor:
        return fields.coefficient(self.given)


def terms(model: Discretisation) -> Iterator[Term]:
    manufactured = bool(exact_fields(model))
    if force := model.reader.in_regions("force", model.mesh.directions):
        for piece in pieces_of(force):
            check_gravity(piece, model.quadrature, across=[0])
        yield Force(model.momentum, Load(force, _force_rule(model, force), manufactured))
    for scalar in model.scalars.values():
        if scalar.data.source:
            yield _source(scalar, Load(scalar.data.source, scalar.basis.points, manufactured))
        for patch in model.patches:
            if flux := patch.data.get(scalar.data.flux_key):
                yield _source(scalar, Load(flux, scalar.facet_basis(patch.facets).points))


def _source(scalar: Equation, load: Load) -> Term:
    return (DependentSource if symbol_of(scalar.name) in load.given.symbols else Source)(scalar, load)


def _force_rule(model: Discretisation, force: Coefficient) -> Quadrature:
    """For `hdiv`, as fine a rule as memory allows: its error in a gradient force moves u by 1 / nu times as much."""
    mesh = model.mesh
    if not (isinstance(model.method, Hdiv) and force.variables and not force.symbols):
        return model.quadrature
    sizes = {degree: len(reference_rule(mesh.reference.kind, degree)[1]) for degree in (9, 12, 15)}
    affordable = [degree for degree, size in sizes.items() if size * len(mesh.cells) <= _MOST_FORCE_POINTS]
    return cell_quadrature(mesh, max(affordable)) if affordable else model.quadrature
