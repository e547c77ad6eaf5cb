"""The fused kernels against their twins in torch."""

import pytest
import torch
from support import rough_box, transport_form

import torchfem_bq as bq
from torchfem_bq.fem.basis import Basis, Integrand, basis_at
from torchfem_bq.fem.locate import search
from torchfem_bq.fem.operator import FieldTrial, FormOperator
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import cell_quadrature
from torchfem_bq.fem.reconstruction import Reconstruction
from torchfem_bq.fem.space import Space
from torchfem_bq.kernels.basis import fused_basis_at
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.kernels.form import fused_operator
from torchfem_bq.solvers.transient.divergence import Divergence


def twins(mesh, degree, enriched, vector, coarse, uniform=False, dtype=torch.float64):
    space, components = Space(mesh._triangulation, degree, enriched), mesh.dim if vector else 1
    basis = Basis(space, cell_quadrature(mesh._triangulation, space.element.quadrature_degree))
    random = torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.rand(shape, dtype=torch.float64, generator=random)

    shape = basis.points.x.shape
    material = (1, 1) if uniform else shape[1:]
    fluctuation = None if coarse is None else Fluctuation(basis.points, coarse, factorised=degree > 4)
    lps = fluctuation and (noise(mesh.dim, 1, shape[2]) - 0.5, fluctuation)
    coefficients = noise(*material), noise(*material), 9 * noise(*shape) - 4, 0.7 * vector
    form = transport_form(basis.points, components, *coefficients, lps)
    fused = fused_operator(form, space, dtype, {})
    return FormOperator(form, basis, components), fused, noise(components, space.size) - 0.5


def gap(a, b):
    return float((a - b).abs().max() / b.abs().max())


@pytest.mark.parametrize(
    ("cell_type", "degree", "enriched", "vector", "coarse"),
    [
        ("quadrilateral", 2, False, True, None),
        ("quadrilateral", 2, False, False, None),
        ("quadrilateral", 2, True, True, 1),
        ("quadrilateral", 3, False, False, -1),
        ("quadrilateral", 4, True, False, 0),
        ("hexahedron", 2, False, True, None),
        ("hexahedron", 2, False, False, None),
        ("hexahedron", 2, True, True, 1),
        ("quadrilateral", 10, False, True, None),
        ("hexahedron", 5, False, True, 3),
        ("hexahedron", 3, False, False, 2),
        ("triangle", 3, True, True, 2),
        ("tetrahedron", 2, False, True, 1),
        ("tetrahedron", 2, True, False, None),
    ],
)
def test_fused_kernels_equal_the_torch_forms(cell_type, degree, enriched, vector, coarse):
    rough = rough_box(3, cell_type)
    curved = rough.mapped(["x + 0.2*y^2", "y + 0.1*sin(3*x)", "z + 0.2*x*y"][: rough.dim])
    for mesh, uniform in ((curved, False), (bq.box(3, cell_type=cell_type, periodic=["x"], stretch=1), True)):
        plain, fused, x = twins(mesh, degree, enriched, vector, coarse, uniform)
        assert gap(fused(x), plain(x)) < 1e-12
        last = (len(x) - 1, len(plain.basis.dofs) - 2)
        assert gap(fused.column(*last), plain.column(*last)) < 1e-12


def test_the_float32_kernel_is_as_exact_as_float32():
    plain, fused, x = twins(bq.cylinder(1), 2, False, True, None, dtype=torch.float32)
    assert gap(fused(x.float()), plain(x)) < 2e-6


def test_threads_that_share_most_of_their_nodes_give_the_result_of_one():
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            _, fused, x = twins(rough_box(60, "quadrilateral"), 2, False, True, None)
            results.append(fused(x))
    finally:
        torch.set_num_threads(threads)
    assert gap(*results) < 1e-14


@pytest.mark.parametrize(
    ("cell_type", "degree", "enriched"),
    [("triangle", 3, True), ("quadrilateral", 2, True), ("tetrahedron", 2, False), ("hexahedron", 5, False)],
)
def test_fused_values_gradients_integrals_and_divergence_equal_those_of_torch(cell_type, degree, enriched):
    rough = rough_box(3, cell_type)
    mesh = rough.mapped(["x + 0.2*y^2", "y + 0.1*sin(3*x)", "z + 0.2*x*y"][: rough.dim])
    model = bq.Flow(mesh, bq.Fluid(1), method=bq.TaylorHood(degree=degree, enriched=enriched))._model
    velocity = model.momentum.basis
    u, p = torch.randn_like(model.momentum.zero), torch.randn_like(model.continuity.one)
    fused = fused_basis_at(velocity.space, velocity.points)
    density = Integrand(velocity.values(u))
    assert gap(fused.values(u), velocity.values(u)) < 1e-12
    assert gap(fused.gradients(u), velocity.gradients(u)) < 1e-12
    assert gap(fused.integrate(density), velocity.integrate(density)) < 1e-12
    divergence, twin = (Divergence(model, Kernels(model.momentum, choice)) for choice in ("fused", "torch"))
    assert gap(divergence(u), twin(u)) < 1e-12
    assert gap(divergence.transposed(p), twin.transposed(p)) < 1e-12


@pytest.mark.parametrize(
    ("cell_type", "degree", "enriched"),
    [
        ("triangle", 3, True),
        ("quadrilateral", 2, True),
        ("quadrilateral", 6, False),
        ("tetrahedron", 2, False),
        ("hexahedron", 2, False),
        pytest.param("hexahedron", 5, False, marks=pytest.mark.slow),
    ],
)
def test_the_fused_corrections_of_conservative_convection_equal_their_twins(cell_type, degree, enriched):
    mesh = rough_box([3, 2] if cell_type in ("triangle", "quadrilateral") else [2, 2, 2], cell_type)._triangulation
    fine, coarse = Space(mesh, degree, enriched), Space(mesh, degree - 1)
    points = cell_quadrature(mesh, fine.element.quadrature_degree)
    basis = Basis(fine, points)
    twin = Reconstruction(basis, Basis(coarse, points))
    fused = fused_basis_at(fine, points).fused(twin)
    random = torch.Generator().manual_seed(0)

    def noise(*shape):
        return torch.rand(shape, dtype=torch.float64, generator=random) - 0.5

    velocity = FieldTrial(basis, noise(mesh.dim, fine.size))
    calls = [
        ("wind", velocity, None),
        ("wind", velocity, noise(1, coarse.size)),
        ("buoyant_pressure", noise(1, *fine.dofs.shape), FieldTrial(basis, noise(1, fine.size)), noise(1, fine.size)),
        ("forced_pressure", noise(*points.x.shape)),
    ]
    for name, *arguments in calls:
        assert gap(getattr(fused, name)(*arguments), getattr(twin, name)(*arguments)) < 1e-11


@pytest.mark.parametrize(
    ("cell_type", "degree", "enriched"),
    [("triangle", 3, False), ("quadrilateral", 2, True), ("quadrilateral", 6, False), ("hexahedron", 4, False)],
)
def test_fused_samples_equal_their_twin(cell_type, degree, enriched):
    dim = 2 + (cell_type == "hexahedron")
    mesh = bq.box([2] * dim, cell_type=cell_type).distorted(0.1)
    flow = bq.Flow(mesh, bq.Fluid(viscosity=1), method=bq.TaylorHood(degree=degree, enriched=enriched))
    space = flow.state()._solution.velocity.space
    random = torch.Generator().manual_seed(0)
    points = search(space.mesh, torch.rand(30, dim, dtype=torch.float64, generator=random)).points
    field = torch.rand(dim, space.size, dtype=torch.float64, generator=random)
    fused, twin = fused_basis_at(space, points), basis_at(space, points)
    assert fused is not twin
    torch.testing.assert_close(fused.values(field), twin.values(field))
    torch.testing.assert_close(fused.gradients(field), twin.gradients(field))
