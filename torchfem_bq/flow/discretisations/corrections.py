"""The terms that `conservation` adds. With `dg`, jumps of u . n are part of the divergence."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.patches import Patch
from torchfem_bq.flow.discretisations.base import Discretisation
from torchfem_bq.flow.discretisations.conservation import Conservation, Weight
from torchfem_bq.flow.discretisations.penalty import Facets, facet_divergence
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Part
from torchfem_bq.flow.term import SourceTerm, SplitTerm, Term


class WindCorrection(SplitTerm):
    """The convection of a scalar by the field that cancels the defect of the wind on the cells, or on a leaky wall."""

    pointwise = False
    conserving = True
    convective = True
    joins_cells = True

    def __init__(self, conservation: Conservation, points: Quadrature) -> None:
        super().__init__(conservation.scalar.name, points)
        self._conservation = conservation

    def parts(self, old: FieldValues) -> Iterator[Part]:
        yield forms.convection, self._conservation.wind(old) if self.on_cells else self._conservation.wall_wind(old)

    def integrand(self, new: FieldValues, old: FieldValues) -> Tensor:
        defect = self._conservation.cell_defect(old) if self.on_cells else self._conservation.wall_defect(old)
        return self._conservation.convection(defect, new)


class FinePressure(SourceTerm):
    """The load of the fine pressure on the cells."""

    pointwise = False
    conserving = True

    def __init__(self, conservation: Conservation, points: Quadrature) -> None:
        super().__init__("velocity", points)
        self._conservation = conservation

    def parts(self, old: FieldValues) -> Iterable[Part]:
        yield forms.KNOWN_PRESSURES[self.points.mesh.directions], self._conservation.cell_pressure(old), 0.5


class LeakingPressure(FinePressure):
    """That of the hydrostatic pressure on a leaky wall."""

    role = "wall"

    def parts(self, old: FieldValues) -> Iterable[Part]:
        return ()

    def local_load(self, old: FieldValues) -> Tensor:
        return self._conservation.wall_load(old)


def terms(model: Discretisation) -> Iterator[Term]:
    if model.method.heat_convection != "conservative":
        return
    for scalar in model.scalars.values():
        conservation = Conservation(model, scalar)
        yield from _convection(model, conservation)
        if scalar.data.buoyancy:
            yield from _buoyancy(model, conservation)
    force = model.reader.in_regions("force", model.mesh.directions)
    if force and any(each.field in model.scalars for each in force.meanings.values()):
        yield from _buoyancy(model, Weight(model, force))


def _convection(model: Discretisation, conservation: Conservation) -> Iterator[Term]:
    yield WindCorrection(conservation, model.quadrature)
    if conservation.leaky_wall:
        yield WindCorrection(conservation, conservation.leaky_wall.points)
    if not model.momentum.space.broken:
        return

    def on_facets(patch: Patch | None, new: FieldValues, old: FieldValues) -> Tensor:
        return conservation.convection(conservation.defect(old, facet_divergence(patch, old)), new)

    yield from model.cached(Facets).terms(conservation.scalar.name, on_facets, model.patches, pointwise=False)


def _buoyancy(model: Discretisation, conservation: Conservation) -> Iterator[Term]:
    """The load of the fine pressure, wherever the scheme has that of the pressure."""
    yield FinePressure(conservation, model.quadrature)
    if conservation.leaky_wall:
        yield LeakingPressure(conservation, conservation.leaky_wall.points)
    if not model.momentum.space.broken:
        return

    def on_facets(patch: Patch | None, new: FieldValues, old: FieldValues) -> Integrand:
        sides = [old] if patch else [old, old.outside]
        return Integrand(sum(map(conservation.fine_pressure, sides)) / len(sides) * old.points.normal)

    yield from model.cached(Facets).terms("velocity", on_facets, model.patches, "wall", pointwise=False)
