"""The correction of a velocity's divergence, against difference quotients."""

import pytest
import torch
from support import shuffled

import torchfem_bq as bq
from torchfem_bq.fem.locate import first_cells
from torchfem_bq.fem.solenoidal import DivergenceCorrection
from torchfem_bq.fem.walk import Walk

STEP = 1e-6


@pytest.mark.parametrize(
    ("cell_type", "method"),
    [
        ("quadrilateral", bq.TaylorHood(degree=4)),
        ("triangle", bq.Mini()),
        ("triangle", bq.TaylorHood(degree=3, enriched=True)),
        ("tetrahedron", None),
        ("hexahedron", None),
    ],
)
def test_the_corrected_velocity_has_no_sources_in_cells_or_on_facets(cell_type, method):
    dim = 3 if cell_type.endswith("hedron") else 2
    mesh = shuffled(bq.box([3] * dim, cell_type=cell_type, periodic=["x"], stretch=1))
    force = ["sin(5*y)", "cos(2*pi*x)*y", "x*y"][:dim]
    state = bq.solve_steady(bq.Flow(mesh, bq.Fluid(1, inertia=False, force=force), method=method))
    model = state.flow._model
    cells = model.mesh
    walls = torch.zeros(len(cells.cells) * len(cells.reference.facets), dtype=torch.bool)
    correction = DivergenceCorrection(model.momentum.basis, walls, cells.points)
    nodal = correction(state._found.velocity.coefficients)
    walk = Walk(cells)

    def corrected(points):
        holders, reference = first_cells(cells, points, model.materials.fluid)
        positions = walk.positions(holders, torch.tensor(reference.T))
        return state.velocity(points) + correction.at(positions, nodal[holders])[0].T

    points = 0.01 + 0.98 * torch.rand(50, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    shifts = STEP * torch.eye(dim, dtype=torch.float64)
    divergence = sum((corrected(points + each) - corrected(points - each)) @ each for each in shifts) / (2 * STEP**2)
    before = state.velocity.gradient(points).diagonal(dim1=1, dim2=2).sum(1)
    assert divergence.abs().max() < 2e-3 * before.abs().max()

    left, right, bottom = (points.index_fill(1, torch.tensor(axis), x) for axis, x in ((0, 0), (0, 1), (1, 0)))
    assert (corrected(left) - corrected(right))[:, 0].abs().max() < 1e-12
    assert corrected(bottom)[:, 1].abs().max() < 1e-12
