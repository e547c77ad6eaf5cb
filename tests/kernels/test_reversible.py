"""The fused backward pass of an operator and of a basis, against autograd on their twins."""

import pytest
import torch
from support import rough_box, transport_form
from support_replay import noise

import torchfem_bq as bq
from torchfem_bq.base.context import set_to
from torchfem_bq.codegen.trust import REVERSING
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.quadrature import facet_quadrature
from torchfem_bq.flow import forms
from torchfem_bq.flow.form import Form, Lps
from torchfem_bq.kernels.basis import fused_basis_at
from torchfem_bq.kernels.choice import Kernels


def work(equation, x, wind, viscosity, drag, fused):
    """It has the values and the gradients of a field, an operator with LPS, one on facets, and a load."""
    space = equation.space
    points = equation.basis.points
    basis = (fused_basis_at if fused else basis_at)(space, points)
    carried = basis.values(wind)
    lps = equation.fluctuation and Lps(carried.mean(1, keepdim=True), equation.fluctuation)
    diffusivity = viscosity * (1 + basis.gradients(wind).square().sum((0, 1)))
    cells = transport_form(points, len(x), drag, diffusivity, carried, 0.3, lps, symmetric=True)
    facets = facet_quadrature(space.mesh, torch.cat(list(space.mesh.boundaries.values())), space.element.facet_degree)
    on_facets = (fused_basis_at if fused else basis_at)(space, facets).values(wind)
    wall = Form(facets, len(x), ((forms.mass, on_facets[0]),))
    image = Kernels(equation, "fused" if fused else "torch").action([cells, wall])(x)
    load = basis.integrate_form(Form(points, len(x), ((forms.source, carried, drag),)))
    return ((image + load) * noise(*x.shape, seed=9)).sum()


@pytest.mark.parametrize(
    ("cells", "cell_type", "method"),
    [
        ([3, 2], "quadrilateral", {"degree": 3, "lps_velocity": 0.1}),
        ([1, 1], "quadrilateral", {"degree": 2}),
        ([2, 2], "triangle", {"degree": 2}),
        pytest.param([2, 1, 2], "hexahedron", {"degree": 2}, marks=pytest.mark.slow),
        pytest.param([1, 2, 1], "tetrahedron", {"degree": 2}, marks=pytest.mark.slow),
    ],
)
def test_gradients_by_the_field_and_by_each_coefficient(cells, cell_type, method):
    mesh = rough_box(cells, cell_type)
    equation = bq.Flow(mesh, bq.Fluid(1), method=bq.TaylorHood(**method))._model.momentum
    shapes = equation.zero.shape, equation.zero.shape, (1, 1), (1, equation.basis.dofs.shape[1])
    variables = [noise(*shape, seed=k).requires_grad_() for k, shape in enumerate(shapes)]
    expected = torch.autograd.grad(work(equation, *variables, fused=False), variables)
    with set_to(REVERSING, True):
        found = torch.autograd.grad(work(equation, *variables, fused=True), variables)
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-10)
