import math

import pytest
import torch
from support import CELL_TYPES, rates, rough_box

import torchfem_bq as bq
from torchfem_bq.fem.quadrature import cell_quadrature, facet_quadrature, invert, mapping


def volume(mesh):
    return float(cell_quadrature(mesh._triangulation, 8).weights.sum())


def areas(mesh):
    return {
        name: float(facet_quadrature(mesh._triangulation, facets, 8).weights.sum())
        for name, facets in mesh.boundaries.items()
    }


def is_right_handed(mesh):
    return bool((invert(mapping(mesh._triangulation, None, mesh._triangulation.reference.vertices)[1])[1] > 0).all())


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_box_has_its_volume_and_named_sides_through_distortion_and_refinement(cell_type):
    if cell_type in CELL_TYPES[:2]:
        mesh = bq.box([3, 2], size=[2, 3], origin=[-1, 5], cell_type=cell_type, stretch=1.5)
        total, sides = 6, {"left": 3, "right": 3, "bottom": 2, "top": 2}
    else:
        mesh = bq.box([3, 2, 2], size=[2, 3, 4], origin=[-1, 5, 0], cell_type=cell_type, stretch=1.5)
        total, sides = 24, {"left": 12, "right": 12, "front": 8, "back": 8, "bottom": 6, "top": 6}
    finer = mesh.distorted(0.1).refined(2)
    assert len(finer.cells) == len(mesh.cells) * 4**mesh.dim
    for each in (mesh, finer):
        assert volume(each) == pytest.approx(total) and areas(each) == pytest.approx(sides)
        assert is_right_handed(each)
        assert len(each._triangulation.outer) == sum(map(len, each.boundaries.values()))
    assert (finer.points[finer._triangulation.facet_vertices(finer.boundaries["left"]), 0] + 1).abs().max() < 1e-14


@pytest.mark.parametrize(("order", "rate"), [(1, 2), (2, 4), (4, 6)])
def test_the_cylinder_converges_to_its_volume(order, rate):
    meshes = [bq.cylinder(n, radius=2, height=3, stretch=2, order=order) for n in (2, 4)]
    assert rates([abs(volume(mesh) - 12 * math.pi) for mesh in meshes])[0] > rate - 0.2
    assert len(meshes[1].cells) == 640 and all(map(is_right_handed, meshes))
    expected = {"bottom": 4 * math.pi, "top": 4 * math.pi, "side": 12 * math.pi}
    assert areas(meshes[1]) == pytest.approx(expected, rel=0.03 if order == 1 else 1e-4)


def test_stretch_2_is_the_map_of_the_thesis():
    plain, stretched = (bq.cylinder(3, stretch=s, order=1).points for s in (0, 2))
    for measure in (lambda x: x[:, :2].norm(dim=1), lambda x: x[:, 2]):
        assert torch.allclose(measure(stretched), torch.tanh(4 * measure(plain)) / (2 * math.tanh(2)))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_curved_cells_follow_a_map_and_keep_their_shape_when_refined(cell_type):
    box = rough_box(3, cell_type)
    mesh = box.mapped(["(1 + x)*cos(y)", "(1 + x)*sin(y)", "z"][: box.dim], order=3)
    assert volume(mesh) == pytest.approx(1.5, rel=1e-4) and areas(mesh)["right"] == pytest.approx(2, rel=1e-4)
    assert volume(mesh.refined()) == pytest.approx(volume(mesh), rel=1e-12)


def test_refinement_keeps_tetrahedra_in_shape():
    def worst(mesh):
        return float((mesh._triangulation.diameters**3 / cell_quadrature(mesh._triangulation, 1).weights.sum(0)).max())

    mesh = rough_box(1, "tetrahedron")
    assert worst(mesh.refined(3)) <= 1.01 * worst(mesh.refined(1))


def test_distortion_is_seeded_and_of_the_size_asked_for():
    mesh = bq.box(4)
    moved = (mesh.distorted(0.1, seed=3).points - mesh.points).norm(dim=1)
    assert moved[moved > 1e-15].tolist() == pytest.approx([0.025] * 9)
    assert torch.equal(mesh.distorted(0.1, seed=3).points, mesh.distorted(0.1, seed=3).points)
    assert not torch.equal(mesh.distorted(0.1, seed=3).points, mesh.distorted(0.1).points)


def test_a_predicate_takes_facets_from_their_old_boundary():
    mesh = bq.box(4).with_boundary("heater", "y < 1e-9 and x > 0.7")
    assert areas(mesh) == pytest.approx({"left": 1, "right": 1, "top": 1, "bottom": 0.75, "heater": 0.25})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: bq.box([2, 0]), "cells must be a whole number"),
        (lambda: bq.box([2, 2], size=[1, 1, 1]), "cells needs 3"),
        (lambda: bq.box([2, 2], cell_type="tetrahedron"), "cannot have"),
        (lambda: bq.box(2, cell_type="triangel"), "Did you mean 'triangle'"),
        (lambda: bq.box(2, periodic=["z"]), "periodic axis"),
        (lambda: bq.cylinder(2, radius=-1), "radius"),
        (lambda: bq.box(4).distorted(2), "folds"),
        (lambda: bq.box(4).mapped(["sin(5*x)", "y"]), "folds"),
        (lambda: bq.box(2).with_boundary("a", "x > 5"), "no outer facet"),
        (lambda: bq.box(2).to("cuda:99"), "not available"),
        (lambda: bq.box(2).to("mps"), "no float64"),
    ],
)
def test_bad_meshes_are_refused(make, cause):
    with pytest.raises(bq.InputError, match=cause):
        make()
