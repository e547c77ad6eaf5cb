"""A user's program for the first release, which must run unchanged in every later one. It prints its results as JSON.

`results.json` is what that release printed. Settings whose defaults have been corrected since do not change them.
"""

import json

import torch

import torchfem_bq as bq
from timestepping import (
    CflController,
    Every,
    Level,
    PressureCorrection,
    Problem,
    Stage,
    bdf_weights,
    extrapolation_weights,
    next_time,
)

results = {}


class Rotor(Problem):
    """u' + A u + g p = (s, 0, 0), g . u = 0, s' + (1 + |u|^2) s = 1."""

    g = torch.tensor([1.0, 1.0, 0.0], dtype=torch.float64)
    a = torch.tensor([[0.3, 1, 0], [-1, 0.3, 0.5], [0, -0.5, 0.3]], dtype=torch.float64)

    def momentum(self, velocity: Stage, pressure, scalar):
        load = torch.cat([scalar, torch.zeros(2, dtype=torch.float64)]) - self.g * pressure - velocity.past
        return torch.linalg.solve(velocity.rate * torch.eye(3, dtype=torch.float64) + self.a, load)

    def potential(self, velocity):
        return (self.g @ velocity / 2)[None]

    def viscous_pressure(self, velocity):
        return -0.3 * (self.g @ velocity)[None]

    def transport(self, scalar: Stage, velocity):
        return (1 - scalar.past) / (scalar.rate + 1 + velocity @ velocity)


zero = torch.zeros(1, dtype=torch.float64)
scheme = PressureCorrection(Rotor(), Level(0.0, zero.repeat(3), zero, scalar=zero + 1), rotational=True)
controller = CflController(target=0.1, max_step=0.2, growth=1.1)
step = 0.05
while scheme.levels[0].time < 2:
    step = controller.propose(step, float(scheme.levels[0].velocity.norm()))
    level = scheme.advance(next_time(scheme.levels[0].time, step, 2, [Every(0.5)]))
results["own problem"] = [*level.velocity.tolist(), float(level.pressure), float(level.scalar), len(scheme.levels)]
results["weights"] = [*bdf_weights(1, [0.5, 0.2]), *extrapolation_weights(1, [0.5, 0.2])]

mesh = bq.box(2, size=[2, 1], origin=[0, 0], cell_type="triangle", stretch=0.5).refined(times=1).distorted(0.1, seed=3)
mesh = mesh.with_boundary("heater", "y < 1e-9 and x < 1").to("cpu", torch.float64)
copy = bq.Mesh.from_meshio(mesh.to_meshio())
results["mesh"] = [mesh.dim, mesh.order, len(mesh.points), len(copy.cells), len(mesh.boundaries["heater"])]

viscosity = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
lid = {"top": bq.Wall(velocity=lambda x: [x * (2 - x), 0]), "bottom": bq.Wall(velocity="slip", friction=0.5)}
flow = bq.Flow(mesh, bq.Fluid(viscosity, darcy=0.1), boundaries=lid, method=bq.TaylorHood(grad_div=0.1))
log = []
state = bq.solve_steady(flow, tolerance=1e-11, nonlinear="newton", linear="direct", callback=log.append)
bq.kinetic_energy(state).backward()
extremum, position = bq.stream_function(state).extremum()
results["steady"] = [flow.unknowns, log[-1].load, float(viscosity.grad), extremum.item(), *bq.force(state, "top").tolist()]
results["norms"] = [each(state).item() for each in (bq.rms_velocity, bq.enstrophy, bq.divergence_l2)]
results["refined"] = [len(flow.mesh.bisected(bq.velocity_variation(state) > 0.3).cells)]

plates = {"left": bq.Wall(temperature=0.5), "right": bq.Wall(temperature=-0.5)}
cavity = bq.Flow(bq.box(4, cell_type="triangle"), bq.Fluid.free_fall(1e3, 0.71), plates, bq.Hdiv(degree=2, penalty=6))
state = bq.solve_steady(cavity, cavity.state(temperature="0.5 - x"), tolerance=1e-11)
results["heat"] = [float(bq.nusselt(state, "left", "right", at="hot")), float(bq.heat_flow(state, "right"))]
results["fields"] = [*state.velocity([0.3, 0.4]).tolist(), len(state.temperature.points), len(state.pressure.values)]
analysis = bq.stability(cavity, state, count=1)
results["stability"] = [float(analysis.eigenvalues[0].real), len(analysis.modes[0]), analysis.state.time]

shear = bq.Flow(bq.box([2, 6], periodic=["x"]), bq.Fluid(0.01, force=["sin(t)", 0]))
first, second = (
    bq.Simulation(shear, shear.state(velocity=["sin(pi*y)", 0]), step=0.05, tolerance=1e-11, kernels="torch")
    for _ in range(2)
)
first.run(0.5)
bq.save_checkpoint(first, "saved.npz")
bq.restore_checkpoint(second, "saved.npz")
samples = []
second.every(0.25, lambda state: samples.append((state.time, float(bq.kinetic_energy(state)))))
state = second.run(end=1.5)
results["in time"] = [second.steps, second.cfl, bq.time_mean(*zip(*samples))[0], len(second.iterations)]
results["errors"] = [bq.errors(state, velocity=["sin(pi*y)", 0])["velocity_l2"], bq.to_pyvista(state).n_points]

try:
    bq.Flow(mesh, bq.Fluid(1), {"lid": bq.Wall()})
except bq.InputError:
    results["refused"] = [1]

summary = bq.run_case("lid-driven-cavity", {"n": 6, "re": 10, "output.pictures": False}, out="lid", quiet=True)
results["case"] = [summary["unknowns"], summary["rms_velocity"], summary["stream_function"]["extremum"]]
print(json.dumps(results, indent=1))
