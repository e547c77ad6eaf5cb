"""Which cells of a mesh belong to each region, and which of them are solid."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torchfem_bq.base.exceptions import InputError, concerning
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.mesh.triangulation import Triangulation
from torchfem_bq.problem.regions import Region


class Materials:
    """The `regions` that have properties, on a mesh or on a rank's part of it.

    Attributes:
        cells: For each region, which cells are in it.
        fluid: Which cells are not solid.
        global_fluid: The same on the global mesh.
    """

    def __init__(self, mesh: Triangulation, regions: Mapping[str, Region]) -> None:
        self.regions = regions = {str(name): region for name, region in regions.items()}
        self._mesh = mesh
        whole = mesh.global_mesh
        self._labels = labels = _labels(whole, regions)
        self._solid = whole.indices([region.solid for region in regions.values()] + [False]).bool()
        self.global_fluid = ~self._solid[labels]
        self.cells = {name: own_cells(mesh, labels == label) for label, name in enumerate(regions)}
        self.fluid = own_cells(mesh, self.global_fluid)
        self.solids = [name for name, region in regions.items() if region.solid]

    @property
    def uniform(self) -> list[Tensor]:
        """Which cells are in each region, and last in the rest of the fluid."""
        return [*self.cells.values(), reduce(torch.logical_and, (~cells for cells in self.cells.values()), self.fluid)]

    def volume(self, region: str) -> Tensor:
        """That of a region, by a rule that is exact for the Jacobian's determinant."""
        return cell_quadrature(self._mesh, self._mesh.dim * self._mesh.order).integrate(self.cells[region])

    def faces(self, whole: Triangulation) -> Iterator[tuple[str, Tensor, Tensor]]:
        """For each solid: its facets toward other materials on the global mesh, and the other side of each."""
        first, second = whole.inner if self.solids else (whole.outer[:0],) * 2
        here = torch.cat([first, second])
        there = torch.cat([second, first])
        for label, name in enumerate(self.regions):
            if name in self.solids:
                inside, beyond = (self._labels[whole.split(side)[0]] == label for side in (here, there))
                yield name, here[inside & ~beyond], there[inside & ~beyond]

    def is_wet(self, whole: Triangulation, facets: Tensor) -> Tensor:
        """Which facets of the global mesh belong to cells of the fluid."""
        return self.global_fluid[whole.split(facets)[0]]

    def interface(self, whole: Triangulation) -> Tensor:
        """The fluid's facets toward solids, on the global mesh."""
        beyond = torch.cat([whole.outer[:0], *(there for _, _, there in self.faces(whole))])
        return beyond[self.is_wet(whole, beyond)]

    def with_interfaces(self, mesh: Triangulation) -> Triangulation:
        """The mesh with each solid's name on its surface in the fluid, unless a boundary has that name.

        A named facet between two materials gets the side that heat flows are counted into: the fluid's, or else that
        of the solid which is listed later.
        """
        if not self.solids:
            return mesh
        whole = mesh.global_mesh
        order = torch.where(self.global_fluid, len(self.regions), self._labels)
        receiving = torch.arange(len(whole.cells) * len(whole.reference.facets), device=order.device)
        surfaces = {}
        for name, here, there in self.faces(whole):
            later = order[whole.split(there)[0]] > order[whole.split(here)[0]]
            receiving[here[later]] = there[later]
            if len(wet := there[self.is_wet(whole, there)]) and name not in {*whole.boundaries, *whole.aliases}:
                surfaces[name] = wet
        boundaries = {name: receiving[facets].unique() for name, facets in whole.boundaries.items()}
        whole = replace(whole, boundaries=boundaries | surfaces)
        if not mesh.part:
            return whole
        own = {name: mesh.part.facets(facets) for name, facets in whole.boundaries.items()}
        return replace(mesh, boundaries=own, part=replace(mesh.part, global_mesh=whole))


def own_cells(mesh: Triangulation, values: Tensor) -> Tensor:
    """From a value for each cell of the global mesh to those of this rank's cells."""
    return values.to(mesh.cells.device)[mesh.part.cells.ids] if mesh.part else values


def own_facets(mesh: Triangulation, facets: Tensor) -> Tensor:
    """From facets of the global mesh to those of them that this rank has."""
    return mesh.part.facets(facets) if mesh.part else facets


def _labels(whole: Triangulation, regions: Mapping[str, Region]) -> Tensor:
    """For each cell, the number of its region. The rest of the fluid comes last."""
    labels = torch.full_like(whole.cells[:, 0], len(regions))
    for label, (name, region) in enumerate(regions.items()):
        with concerning(f"region.{name}"):
            if not isinstance(region, Region):
                raise InputError(f"expected a Region, not {region!r}")
            cells = whole.region(name)
            if (earlier := int(labels[cells].min())) < len(regions):
                shared = int((labels[cells] == earlier).sum())
                raise InputError(f"it overlaps the region {list(regions)[earlier]!r} in {shared} cells")
        labels[cells] = label
    return labels
