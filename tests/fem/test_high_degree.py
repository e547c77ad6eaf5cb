"""Degrees above 4, where tables are factorised."""

import math
from itertools import pairwise

import numpy as np
import pytest
import pyvista
import torch
from support import forced_flow, rough_box, simulate

import torchfem_bq as bq
from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.element import Element
from torchfem_bq.fem.quadrature import cell_quadrature, facet_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.tables import dense
from torchfem_bq.mesh.reference import reference_cell


@pytest.mark.parametrize(("cell_type", "degree"), [("quadrilateral", 10), ("hexahedron", 5)])
def test_factorised_tables_and_their_transposes_are_basix_s(cell_type, degree):
    mesh = rough_box(2, cell_type)._triangulation
    space = Space(mesh, degree)
    for rule in (cell_quadrature(mesh, 2 * degree + 1), facet_quadrature(mesh, mesh.outer, 2 * degree + 1)):
        basis = Basis(space, rule)
        local = basis.gather(space.points.sin())
        for table, matrices in ((basis.to_values, basis.value_table), (basis.to_slopes, basis.slope_table)):
            assert not isinstance(table, type(dense(matrices)))
            image = table @ local
            assert torch.allclose(image, dense(matrices) @ local, atol=1e-11)
            assert torch.allclose(table.T @ image, dense(matrices).T @ image, atol=1e-9)


def test_neighbours_agree_on_their_nodes_at_degree_10():
    mesh = rough_box([2, 1, 1], "hexahedron")._triangulation
    space = Space(mesh, 10)
    assert space.size == 21 * 11 * 11
    assert torch.allclose(space.points[:, space.dofs], mesh.positions(space.element.nodes).permute(2, 1, 0))


def test_a_cylinder_becomes_round_as_its_order_rises():
    errors = [
        abs(float(cell_quadrature(bq.cylinder(1, order=order)._triangulation, 2 * order + 1).measure) - math.pi / 4)
        for order in (2, 4, 6, 8)
    ]
    assert all(finer < 0.25 * coarser for coarser, finer in pairwise(errors))


@pytest.mark.slow
def test_the_error_falls_exponentially_with_the_degree_on_curved_cells():
    exact = {
        "velocity": ["sin(3*x)*cos(3*y)", "-cos(3*x)*sin(3*y)"],
        "pressure": "cos(2*x + y)",
        "temperature": "sin(4*x + y)",
    }

    def error(degree):
        mesh = bq.box(2).mapped(["x + 0.1*sin(2*y)", "y*(1 + 0.2*x^2)"], order=degree)
        flow = forced_flow(mesh, bq.Fluid(0.1, 0.1, buoyancy="up"), exact, bq.TaylorHood(degree=degree))
        return max(bq.errors(bq.solve_steady(flow, tolerance=1e-12), **exact).values())

    errors = [error(degree) for degree in (4, 6, 8, 10)]
    assert all(finer < 0.04 * coarser for coarser, finer in pairwise(errors))


@pytest.mark.parametrize("cell_type", ["quadrilateral", pytest.param("hexahedron", marks=pytest.mark.slow)])
def test_convection_of_high_degree_keeps_heat_constants_and_a_fluid_at_rest(cell_type):
    mesh = rough_box(2, cell_type)
    up = "y" if mesh.dim == 2 else "z"
    method = bq.TaylorHood(degree=5)
    fluid = bq.Fluid(1e-3, 1e-3, buoyancy="up")
    flow = bq.Flow(mesh, fluid, {"left": bq.Wall(temperature=1)}, method, scalars={"dye": bq.Scalar(1e-3)})
    stirred = simulate(flow, flow.state(temperature="x^8", scalars={"dye": 3}), step=0.05, end=0.2, scheme="explicit")
    assert float(bq.rms_velocity(stirred)) > 0.01
    assert abs(bq.balance(stirred)["heat"]) < 1e-7 and (stirred.scalars["dye"].values - 3).abs().max() < 1e-8

    flow = bq.Flow(mesh, fluid, {"bottom": bq.Wall(temperature=0), "top": bq.Wall(temperature=1)}, method)
    assert (
        float(bq.rms_velocity(simulate(flow, flow.state(temperature=up), step=0.1, end=0.2, scheme="explicit"))) < 1e-8
    )


def test_a_field_file_holds_a_field_of_degree_7_between_its_nodes():
    flow = bq.Flow(bq.box([1, 1, 1]), bq.Fluid(1, 1), method=bq.TaylorHood(degree=7))
    grid = bq.to_pyvista(flow.state(temperature="x^7 - y^6*z^7"))
    cell = grid.GetCell(0)
    weights = np.zeros(grid.n_points)
    cell.InterpolateFunctions([0.83, 0.91, 0.77], weights)
    order = pyvista.convert_array(grid.GetCells().GetConnectivityArray())
    x, y, z = weights @ grid.points[order]
    assert weights @ grid["temperature"][order] == pytest.approx(x**7 - y**6 * z**7, abs=1e-9)


def test_simplices_and_bubbles_end_at_degree_4():
    with pytest.raises(bq.InputError, match="needs quadrilaterals or hexahedra"):
        bq.Flow(bq.box(1, cell_type="triangle"), bq.Fluid(1), method=bq.TaylorHood(degree=5))
    with pytest.raises(bq.InputError, match="enriched needs a degree of at most 4"):
        bq.TaylorHood(degree=5, enriched=True)


@pytest.mark.parametrize(("name", "degree"), [("quadrilateral", 9), ("hexahedron", 5)])
def test_a_large_element_is_tabulated_as_basix_does_it(name, degree):
    element = Element(reference_cell(name), degree)
    points = np.random.default_rng(0).random((7, element.cell.dim))
    np.testing.assert_allclose(element.tabulate(points), element.lagrange.tabulate(1, points)[..., 0], atol=1e-10)
