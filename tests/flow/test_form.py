"""What follows from a pointwise function: its linear and constant parts, its transpose, and its kernels."""

import pytest
import torch
from support import rough_box

import torchfem_bq as bq
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.flow import forms
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.term import SourceTerm
from torchfem_bq.flow.terms import friction
from torchfem_bq.flow.terms.coriolis import coriolis, in_plane
from torchfem_bq.kernels.basis import fused_basis_at
from torchfem_bq.kernels.form import fused_operator


def lopsided(u, matrix, target):
    """It is affine, and neither symmetric nor skew."""
    return Integrand((u.value - target) * matrix[0] + forms.div(u.grad), u.grad * matrix + u.value[:, None])


def curved(cell_type, degree=2, enriched=False):
    rough = rough_box(2, cell_type)
    mesh = rough.mapped(["x + 0.2*y^2", "y + 0.1*sin(3*x)", "z + 0.2*x*y"][: rough.dim])
    return bq.Flow(mesh, bq.Fluid(1), method=bq.TaylorHood(degree=degree, enriched=enriched))._model.momentum


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(len(shape)))


@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "hexahedron"])
def test_the_forms_that_follow_from_a_function_are_those_of_its_matrix(cell_type):
    equation = curved(cell_type)
    basis, dim = equation.basis, equation.components
    x = basis.points.x
    rotation = (coriolis, x) if dim == 3 else (in_plane, x[:1])
    form = Form(basis.points, dim, ((lopsided, noise(dim, *x.shape), x), rotation, (forms.source, x, 3.0)))
    u = noise(*equation.zero.shape)
    whole = FormOperator(form, basis, dim)
    offset = whole(0 * u)
    matrix = FormOperator(form.linear, basis, dim).matrix().to_dense()
    assert torch.allclose(matrix @ u.flatten(), (whole(u) - offset).flatten())
    linear = form.linear
    for derived, expected in [
        (linear, matrix),
        (linear.transposed, matrix.T),
        (linear.symmetric, (matrix + matrix.T) / 2),
    ]:
        for operator in (FormOperator(derived, basis, dim), fused_operator(derived, basis.space, u.dtype, {})):
            assert torch.allclose(operator(u).flatten(), expected @ u.flatten())
    for each in (basis, fused_basis_at(basis.space, basis.points)):
        assert torch.allclose(each.integrate_form(form.constant), offset)


@pytest.mark.parametrize(
    ("cell_type", "degree", "enriched"),
    [("triangle", 4, True), ("quadrilateral", 6, False), ("tetrahedron", 3, False), ("hexahedron", 2, True)],
)
def test_kernels_on_facets_equal_their_twins(cell_type, degree, enriched):
    equation = curved(cell_type, degree, enriched)
    basis = equation.facet_basis(equation.mesh.outer)
    points = basis.points
    form = Form(points, equation.components, ((forms.exchange, 1 + points.x[:1] ** 2, points.normal, 0.5),))
    u = noise(*equation.zero.shape)
    fused = fused_basis_at(basis.space, points)
    found = fused_operator(form.linear, basis.space, u.dtype, {})(u) + fused.integrate_form(form.constant)
    assert torch.allclose(found, FormOperator(form, basis, equation.components)(u))
    assert torch.allclose(fused.values(u), basis_at(basis.space, points).values(u))


def test_the_sizes_of_a_form_are_the_means_of_its_diagonal():
    points = curved("triangle").basis.points
    by_axis = torch.tensor([1.0, 5.0], dtype=torch.float64)[:, None, None]
    parts = (
        (forms.mass, torch.full((1, 1), 2.0, dtype=torch.float64)),
        (lambda u, k: Integrand(u.value * k, u.grad * k), by_axis),
    )
    assert [float(each) for each in Form(points, 2, parts).sizes] == pytest.approx([5, 3])


def test_a_function_that_is_not_affine_is_refused():
    form = Form(curved("triangle").basis.points, 1, ((lambda u: Integrand(u.value * u.value),),))
    with pytest.raises(TypeError, match="affine"):
        _ = form.linear


@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit"])
def test_no_term_of_a_step_runs_in_torch(scheme, monkeypatch):
    walls = {"bottom": bq.Wall(temperature=1), "top": bq.Wall(heat_transfer=0.3, ambient_temperature="-t")}
    fluid = bq.Fluid("0.1*exp(-T)", 0.1, buoyancy=[0, 1], rotation=0.5)
    flow = bq.Flow(bq.box(3), fluid, walls, bq.TaylorHood(degree=4))
    start = flow.state(temperature="1 - y + 0.1*x*y")
    expected = bq.Simulation(flow, start, step=0.01, scheme=scheme, kernels="torch", tolerance=1e-10).run(0.06)
    simulation = bq.Simulation(flow, start, step=0.01, scheme=scheme, tolerance=1e-10)
    simulation.run(0.04)
    with monkeypatch.context() as patch:
        simulation.every(None, lambda state: state.time > 0.055 and patch.undo())
        for name in ("gather", "local_values", "local_slopes", "local_integrals"):
            patch.setattr(Basis, name, None)
        patch.setattr("torchfem_bq.expressions.coefficient.Coefficient.__call__", None)
        state = simulation.run(0.06)
    assert torch.allclose(state.velocity.values, expected.velocity.values, rtol=0, atol=1e-10)


class HeldHeating(SourceTerm):
    """It heats at the rate t, which it takes from its data for the step."""

    def step_data(self, forecast):
        return {"power": self.points.x.new_full((1, 1, 1), forecast.time)}

    def parts(self, old):
        if "power" in old.step_data:
            yield forms.source, old.step_data["power"]


@pytest.mark.parametrize("scheme", ["pressure-correction", "explicit", "coupled"])
def test_every_scheme_gives_a_term_the_data_that_it_holds_for_a_step(scheme, monkeypatch):
    monkeypatch.setattr(friction, "terms", lambda model: [HeldHeating("temperature", model.quadrature)])
    state = bq.Simulation(bq.Flow(bq.box(2), bq.Fluid(1, 1)), step=0.05, scheme=scheme).run(1)
    assert float(bq.mean_temperature(state)) == pytest.approx(0.5, abs=3e-3)
