import pytest
import torch
from support import rough_box

import torchfem_bq as bq
from torchfem_bq.fem.quadrature import cell_quadrature, facet_quadrature
from torchfem_bq.fem.space import Space

MESHES = {
    "triangles": lambda: rough_box(3, "triangle"),
    "tetrahedra": lambda: rough_box(2, "tetrahedron"),
    "curved": lambda: bq.box(3, cell_type="triangle").mapped(["x + 0.2*y^2", "y + 0.1*x^2"]),
    "periodic": lambda: bq.box(3, cell_type="triangle", periodic=["x", "y"]),
    "periodic tetrahedra": lambda: bq.box(2, cell_type="tetrahedron", periodic=["x", "y"]),
}


def measures(mesh):
    """A hanging node would leave facets without a neighbour, and so add to the outer area."""
    parts = [facets for facets in (mesh._triangulation.outer, *mesh.boundaries.values()) if len(facets)]
    rules = [
        cell_quadrature(mesh._triangulation, 6),
        *(facet_quadrature(mesh._triangulation, facets, 12) for facets in parts),
    ]
    return [float(rule.weights.sum()) for rule in rules]


@pytest.mark.parametrize("name", MESHES)
def test_bisection_toward_a_corner_keeps_the_mesh_conforming_and_its_cells_in_shape(name):
    def worst_shape(mesh):
        return float(
            (mesh._triangulation.diameters**mesh.dim / cell_quadrature(mesh._triangulation, 3).weights.sum(0)).max()
        )

    mesh = coarse = MESHES[name]()
    for _ in range(4 * mesh.dim):
        mesh = mesh.bisected(mesh.points[mesh._triangulation.vertices].norm(dim=-1).amin(1) < 1e-9)
    assert measures(mesh) == pytest.approx(measures(coarse))
    assert mesh._triangulation.diameters.min() < coarse._triangulation.diameters.min() / 6 and worst_shape(
        mesh
    ) < 5 * worst_shape(coarse)
    assert (
        Space(mesh._triangulation, 2).size < 100 * Space(coarse._triangulation, 2).size
    )  # which also refuses periodic sides that do not match


def test_only_simplices_are_bisected():
    with pytest.raises(bq.InputError, match="only triangles and tetrahedra"):
        bq.box(2).bisected(torch.ones(4, dtype=torch.bool))
