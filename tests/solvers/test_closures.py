"""Models of the small scales can be trained through the steps."""

import pytest
import torch
from support import rates

import torchfem_bq as bq


class Closure(torch.nn.Module):
    def __init__(self, outputs):
        super().__init__()
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(torch.nn.Linear(4, 5), torch.nn.Tanh(), torch.nn.Linear(5, outputs)).double()

    def forward(self, grad_u):
        values = self.layers(0.2 * grad_u.flatten(0, 1).movedim(0, -1)).movedim(-1, 0)
        return values if len(values) > 1 else 0.01 * (1 + values[0].exp())


def eddy_viscosity():
    closure = Closure(1)
    return bq.Fluid(closure, 0.01), {}, list(closure.parameters())


def force():
    closure = Closure(2)
    return bq.Fluid(0.01, 0.01, force=closure), {}, list(closure.parameters())


def constants():
    values = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.5, 0.3, 0.2)]
    eddy, velocity, heat = values
    method = {"smagorinsky": eddy, "turbulent_prandtl": 0.8, "lps_temperature": heat}
    return bq.Fluid(0.01, 0.01), method | {"lps_velocity": lambda h, speed: velocity * h / speed}, values


@pytest.mark.parametrize("scheme", ["explicit", "pressure-correction", "coupled"])
@pytest.mark.parametrize("closure", [eddy_viscosity, force, constants])
@pytest.mark.filterwarnings("ignore::torchfem_bq.Notice")
def test_taylor_test_of_a_closure_s_weights(closure, scheme):
    fluid, method, weights = closure()
    flow = bq.Flow(bq.box(3, periodic=["x", "y"]), fluid, method=bq.TaylorHood(grad_div=0.1, **method))
    start = flow.state(velocity=["0.3 + sin(2*pi*y + 1)", "0.5*cos(2*pi*x + 0.4)"], temperature="sin(2*pi*(x + y))")

    def loss():
        state = bq.Simulation(flow, start, step=0.02, scheme=scheme, tolerance=1e-11).run(0.08)
        return bq.mean(state, "u^2 + v*T + T^2") + state.velocity([0.3, 0.4])[1]

    value = loss()
    slopes = torch.autograd.grad(value, weights)
    random = torch.Generator().manual_seed(1)
    directions = [torch.rand(each.shape, generator=random, dtype=each.dtype) + 0.5 for each in weights]
    slope = sum((each * direction).sum() for each, direction in zip(slopes, directions))
    remainders = []
    with torch.no_grad():
        for step in (1e-4, 2e-4):
            for each, direction in zip(weights, directions):
                each += 1e-4 * direction
            remainders.insert(0, float(abs(loss() - value - step * slope)))
    assert all(each.any() for each in slopes) and rates(remainders)[0] == pytest.approx(2, abs=0.05)
