import pytest

from torchfem_bq.diagnostics.integrals import Integral
from torchfem_bq.diagnostics.walls import heat_flow
from torchfem_bq.flow.model import Model
from torchfem_bq.mesh.generators import box
from torchfem_bq.problem.boundaries import Wall
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.solvers.steady.driver import SteadySolver
from torchfem_bq.solvers.steady.indicators import _adjoint, error_indicators


def solved(mesh, walls, **fluid):
    return SteadySolver(Model(mesh, Fluid(viscosity=1, diffusivity=1, **fluid), walls), None).solve()


@pytest.mark.parametrize("linear", ["direct", "iterative"])
def test_the_adjoint_of_a_walls_heat_flow_is_the_share_of_a_source_that_leaves_there(linear):
    state = solved(box(3, cell_type="triangle"), {"left": Wall(temperature=1), "right": Wall(temperature=0)})
    adjoint = _adjoint(state, lambda state: heat_flow(state, "left"), linear)["temperature"]
    assert adjoint.values.tolist() == pytest.approx((adjoint.points[:, 0] - 1).tolist(), abs=5e-3)


@pytest.mark.parametrize("side", ["left", "right"])
def test_of_two_like_singular_points_the_one_near_the_goal_counts(side):
    mesh = box([24, 4], size=[6, 1], cell_type="triangle", crossed=True)
    mesh = mesh.with_boundary("held", "where(y < 1e-9, abs(x - 3) < 2.5, 0)")
    state = solved(mesh, {"held": Wall(temperature=0)}, heat_source=1)
    indicators = error_indicators(state, Integral(state.model, "T", boundary=side))
    is_near = (mesh.points[mesh.vertices].mean(1)[:, 0] < 3) == (side == "left")
    assert indicators[is_near].sum() > 8 * indicators[~is_near].sum() > 0
