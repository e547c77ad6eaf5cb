import pytest
import torch
from support import rough_box

import torchfem_bq as bq
from torchfem_bq.fem.operator import FormOperator
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.schwarz import Schwarz
from torchfem_bq.solvers.transient.splitting.operators import LinearSystem
from torchfem_bq.solvers.transient.splitting.pressure import PressureSolver


def momentum(mesh, grad_div, **walls):
    start = bq.Flow(mesh, bq.Fluid(0.01), walls, bq.TaylorHood(grad_div=grad_div)).state()._solution
    flow = start.model
    rest = start.velocity.coefficients
    form = LinearSystem.of(flow.momentum, start.evaluated, 10, rest).operators.cells
    noise = torch.rand(rest.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) - 0.5
    return flow.momentum, form, flow.momentum.constraints.project(noise), torch.zeros(2, *rest.shape)


@pytest.mark.parametrize("periodic", [[], ["x"]])
def test_schwarz_on_one_cell_inverts_the_constrained_operator(periodic):
    mesh = bq.box(1, periodic=periodic).mapped(["0.8*x - 0.6*y", "0.6*x + 0.8*y"])
    equation, form, x, facets = momentum(mesh, 0.1, top=bq.Wall(velocity="slip"), bottom=bq.Outflow())
    schwarz = Kernels(equation, "torch").schwarz(form, facets)
    image = equation.constraints.project(FormOperator(form, equation.basis, 2)(x))
    counts = torch.bincount(equation.basis.dofs.flatten()) ** 0.35
    assert isinstance(schwarz, Schwarz) and torch.allclose(schwarz(image * counts) * counts, x, atol=1e-3)


@pytest.mark.parametrize(("limit", "bits", "accuracy"), [(30, 8, 0.03), (0, 16, 1e-4)])
def test_fused_schwarz_equals_its_twin_up_to_rounding(limit, bits, accuracy, monkeypatch):
    monkeypatch.setattr("torchfem_bq.kernels.schwarz._LARGEST_FOR_8_BITS", limit)
    equation, form, x, facets = momentum(rough_box(5, "quadrilateral"), 0.1)
    fused, plain = (Kernels(equation, choice).schwarz(form, facets) for choice in ("fused", "torch"))
    assert 8 * fused.factors.itemsize == bits
    assert (fused(x) - plain(x)).norm() < accuracy * plain(x).norm()


def test_multigrid_gives_the_factor_s_pressure_in_iterations_that_hardly_grow():
    counts = []
    for cells in (32, 96):
        flow = bq.Flow(bq.box(cells, stretch=2).mapped(["x + 0.1*y", "y"]), bq.Fluid(1))._model
        load = flow.continuity.space.points[:1].mul(7).sin()
        factored, iterative = (PressureSolver(flow, 1e-9, Kernels(flow.momentum, each)) for each in ("fused", "torch"))
        for solve in (PressureSolver.poisson, PressureSolver.projection):
            assert (solve(iterative, load) - solve(factored, load)).norm() < 1e-6 * solve(factored, load).norm()
        counts.append(iterative.iterations["pressure"])
    assert counts[1] < 1.5 * counts[0] < 40
