"""Rest, budgets and invariance with the defaults, on problems drawn at random from fixed seeds."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from support import CELL_TYPES, shuffled, slow_for

import torchfem_bq as bq

METHODS = {"taylor-hood": bq.TaylorHood(), "mini": bq.Mini(), "hdiv": bq.Hdiv(), "dg": bq.DG()}


@dataclass(frozen=True)
class Setting:
    """A unit box in free-fall units, restated in other units of `length`, `time` and temperature (`kelvin`)."""

    mesh: bq.Mesh
    prandtl: float
    length: float
    time: float
    kelvin: float
    offset: float

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng(seed)
        cell_type = CELL_TYPES[seed % 4]
        cells = random.integers(4, 8, 2) if seed % 4 < 2 else random.integers(2, 4, 3)
        mesh = bq.box(cells.tolist(), cell_type=cell_type, stretch=random.uniform(0, 1))
        mesh = shuffled(mesh.distorted(random.uniform(0, 0.2), seed), seed)
        prandtl, length, time, kelvin = 10 ** random.uniform([-2, -4, -3, -2], [3, 3, 4, 2])
        return cls(mesh, prandtl, length, time, kelvin, random.uniform(-50, 1000))

    @property
    def speed(self):
        return self.length / self.time

    @property
    def height(self):
        return f"{'xyz'[self.mesh.dim - 1]}/{self.length}"

    def temperature(self, formula):
        return f"{self.offset} + {self.kelvin}*({formula})"

    def flow(self, rayleigh, walls):
        unit = self.length * self.speed
        buoyancy = [0.0] * (self.mesh.dim - 1) + [self.speed / self.time / self.kelvin]
        viscosity = unit * math.sqrt(self.prandtl / rayleigh)
        fluid = bq.Fluid(viscosity, viscosity / self.prandtl, buoyancy=buoyancy, reference_temperature=self.offset)
        mesh = self.mesh.mapped([f"{self.length}*{axis}" for axis in "xyz"[: self.mesh.dim]], order=1)
        return bq.Flow(mesh, fluid, walls)

    def run(self, flow, temperature, end, **options):
        start = flow.state(temperature=self.temperature(temperature))
        return bq.Simulation(flow, start, kernels="torch", **options).run(end * self.time)


@pytest.mark.parametrize("seed", range(8))
def test_a_stratified_fluid_stays_at_rest(seed):
    setting = Setting.drawn(seed)
    walls = {name: bq.Wall(temperature=setting.temperature(level)) for name, level in (("bottom", 0), ("top", 1))}
    state = setting.run(setting.flow(1e10, walls), setting.height, end=20)
    assert float(bq.rms_velocity(state)) < 1e-7 * setting.speed
    assert float(bq.nusselt(state, "top", "bottom")) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", range(8, 16))
def test_a_heated_box_holds_exactly_the_heat_that_it_was_given(seed):
    setting = Setting.drawn(seed)
    flow = setting.flow(1e5, {"left": bq.Wall(heat_flux=0.02 * setting.kelvin * setting.speed)})
    state = setting.run(flow, "0", end=4, step=0.2 * setting.time)
    assert float(bq.rms_velocity(state)) > 1e-4 * setting.speed
    assert float(bq.mean_temperature(state)) - setting.offset == pytest.approx(0.08 * setting.kelvin, rel=1e-6)
    assert abs(bq.balance(state)["heat"]) < 1e-6


@pytest.mark.parametrize("seed", range(16, 20))
def test_what_enters_a_heated_duct_leaves_it(seed):
    setting = Setting.drawn(seed)
    inflow = [f"{setting.speed}*{setting.height}*(1 - {setting.height})"] + [0] * (setting.mesh.dim - 1)
    walls = {
        "left": bq.Wall(velocity=inflow, temperature=setting.offset),
        "right": bq.Outflow(),
        "bottom": bq.Wall(temperature=setting.temperature(0.1)),
    }
    state = setting.run(setting.flow(1e3, walls), "0", end=3, step=0.2 * setting.time)
    assert float(bq.volume_flow(state, "right") / bq.volume_flow(state, "left")) == pytest.approx(-1, abs=1e-4)
    assert all(abs(error) < 1e-4 for error in bq.balance(state).values())


@pytest.mark.parametrize("seed", slow_for(range(20, 24), 20, 22, 23))
def test_a_flow_is_the_same_in_any_units_and_about_any_temperature(seed):
    def scaled(setting):
        walls = {name: bq.Wall(temperature=setting.temperature(level)) for name, level in (("left", 1), ("right", 0))}
        state = setting.run(setting.flow(1e4, walls), f"1 - x/{setting.length}", end=1)
        return state.velocity.values / setting.speed, (state.temperature.values - setting.offset) / setting.kelvin

    setting = Setting.drawn(seed)
    velocity, temperature = scaled(setting)
    plain_velocity, plain_temperature = scaled(replace(setting, length=1, time=1, kelvin=1, offset=0))
    assert (velocity - plain_velocity).abs().max() < 1e-4 * plain_velocity.abs().max()
    assert torch.allclose(temperature, plain_temperature, atol=1e-4)


@pytest.mark.parametrize(
    ("cell_type", "cells", "rayleigh"),
    [("triangle", 12, 1e9), ("triangle", 12, 1e10), pytest.param("tetrahedron", 4, 1e10, marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("step", [0.1, None])
def test_a_linear_stratification_on_distorted_simplices_does_not_move(cell_type, cells, rayleigh, step):
    mesh = bq.box(cells, cell_type=cell_type).distorted(0.25 if cell_type == "triangle" else 0.15)
    walls = {"bottom": bq.Wall(temperature=0), "top": bq.Wall(temperature=1)}
    flow = bq.Flow(mesh, bq.Fluid.free_fall(rayleigh, 7), walls)
    start = flow.state(temperature="xyz"[mesh.dim - 1])
    assert float(bq.rms_velocity(bq.Simulation(flow, start, step=step, kernels="torch").run(10))) < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_square_heated_from_above_is_stable(method):
    """By the energy method, every eigenvalue of its state of rest has a negative real part."""
    walls = {"top": bq.Wall(temperature=0.5), "bottom": bq.Wall(temperature=-0.5)}
    cell_type = "quadrilateral" if method == "taylor-hood" else "triangle"
    mesh = bq.box(6 if method == "taylor-hood" else 4, cell_type=cell_type)
    flow = bq.Flow(mesh, bq.Fluid.free_fall(1e8, 0.71), walls, METHODS[method])
    result = bq.stability(flow, flow.state(temperature="y - 0.5"), count=1)
    assert float(bq.rms_velocity(result.state)) < 1e-9
    assert result.eigenvalues[0].real < 0


@pytest.mark.parametrize(("rayleigh", "cells"), [(1e6, 8), (1e8, 16)])
def test_noise_in_a_stable_stratification_does_not_grow(rayleigh, cells):
    walls = {"top": bq.Wall(temperature=0.5), "bottom": bq.Wall(temperature=-0.5)}
    flow = bq.Flow(bq.box(cells), bq.Fluid.free_fall(rayleigh, 0.71), walls, bq.TaylorHood(grad_div=0))
    start = flow.state(temperature="y - 0.5", noise=1e-6)

    def energy(state):
        """Kinetic and available potential energy, whose sum only friction and conduction change."""
        excess = state._solution.evaluated.T.value[0] - (flow._model.quadrature.x[1] - 0.5)
        return float(bq.kinetic_energy(state) + flow._model.quadrature.mean(excess**2) / 2)

    simulation = bq.Simulation(flow, start, step=0.1, kernels="torch")
    assert energy(start) > energy(simulation.run(3)) > energy(simulation.run(6))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("in_time", [False, True])
def test_every_scheme_conserves_heat_whatever_the_offset(method, in_time):
    mesh = shuffled(bq.box(4, cell_type="triangle").distorted(0.2))

    def solve(offset):
        # The wall with a temperature is one that the flux does not heat, so the background is not the mean.
        walls = {"left": bq.Wall(heat_flux=0.02), "right": bq.Wall(temperature=offset)}
        fluid = bq.Fluid(0.02, 0.01, buoyancy="up", reference_temperature=offset)
        flow = bq.Flow(mesh, fluid, walls, METHODS[method])
        return bq.Simulation(flow, step=0.5, kernels="torch").run(3) if in_time else bq.solve_steady(flow)

    state = solve(0.0)
    assert abs(bq.balance(state)["heat"]) < 1e-6
    assert in_time or float(bq.heat_flow(state, "right")) == pytest.approx(-0.02, rel=1e-7)
    assert torch.allclose(solve(300.0).temperature.values - 300, state.temperature.values, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_stirred_fluid_of_one_temperature_keeps_it(method):
    """The solver works with T less the wall's temperature at the start, so this constant is not zero to it."""
    walls = {"top": bq.Wall(velocity=["4*x*(1 - x)", 0]), "bottom": bq.Wall(temperature="where(t > 0, 5, 0)")}
    flow = bq.Flow(bq.box(4, cell_type="triangle").distorted(0.2), bq.Fluid(0.01, 1e-9), walls, METHODS[method])
    start = flow.state(temperature=5)
    start._solution.temperature.coefficients.fill_(5)  # on the wall too
    state = bq.Simulation(flow, start, step=0.1, kernels="torch").run(1)
    assert bq.temperature_range(state).tolist() == pytest.approx([5, 5], abs=1e-5)
