"""Every term goes through every solver, so that none can be dropped unseen.

Each solver must agree with Taylor-Hood's steady solve on what a term changes. Other tests check that against exact
solutions.
"""

from functools import cache

import pytest
import torch
from support import simulate

import torchfem_bq as bq
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.flow import terms
from torchfem_bq.flow.term import Term
from torchfem_bq.flow.terms import friction

# By the module and a name: the arguments that switch a term on with a strength s, for the fluid, a wall or the method.
TERMS = {
    ("buoyancy", ""): lambda s: {"fluid": {"buoyancy": lambda: [0, 20 * s]}},
    ("coriolis", ""): lambda s: {"fluid": {"rotation": lambda x: 20 * s * x}},
    ("robin", ""): lambda s: {"bottom": {"heat_transfer": lambda: s, "ambient_temperature": lambda: 2 * s}},
    ("drag", "darcy"): lambda s: {"fluid": {"darcy": lambda: 20 * s}},
    ("drag", "forchheimer"): lambda s: {"fluid": {"forchheimer": lambda: 100 * s}},
    ("friction", ""): lambda s: {"bottom": {"friction": lambda: 50 * s}},
    ("sources", "force"): lambda s: {"fluid": {"force": lambda y: [10 * s * y, 0]}},
    ("sources", "heat source"): lambda s: {"fluid": {"heat_source": lambda: 2 * s}},
    ("sources", "heat flux"): lambda s: {"bottom": {"heat_flux": lambda: s}},
    ("sources", "force of T"): lambda s: {"fluid": {"force": lambda T: [0, 20 * s * T**2]}},
    ("sources", "reaction"): lambda s: {"fluid": {"heat_source": lambda T: -10 * s * T**2}},
    ("sources", "radiation"): lambda s: {"bottom": {"heat_flux": lambda T: 0.2 * s * (1 - (1 + T) ** 4)}},
    ("drag", "darcy of T"): lambda s: {"fluid": {"darcy": lambda T: 50 * s * T**2}},
    ("traction", "given"): lambda s: {"bottom": {"traction": lambda x: [20 * s * x * (1 - x), 5]}},
    ("traction", "marangoni"): lambda s: {"bottom": {"marangoni": lambda x: 20 * s * x * (1 - x)}},
    ("melting", ""): lambda s: {"fluid": {"melting": bq.Melting(temperature=-1, width=3, latent_heat=s, drag=10 * s)}},
    ("diffusion", "by axis"): lambda s: {"fluid": {"diffusivity": [lambda: 0.5 + s, 0.5]}},
    ("diffusion", "thinning"): lambda s: {
        "fluid": {"viscosity": lambda strain_rate: 0.5 * (1 + s * strain_rate**2) ** -0.2}
    },
    ("diffusion", "of the gradient"): lambda s: {"fluid": {"diffusivity": lambda T_x: 0.5 + 0.3 * s * T_x**2}},
    ("sources", "Lorentz drag"): lambda s: {"fluid": {"force": lambda u: [-30 * s * u, 0]}},
    ("sources", "viscous heating"): lambda s: {
        "fluid": {"heat_source": lambda grad_u: s * (grad_u + grad_u.transpose(0, 1)).square().sum((0, 1)) / 4}
    },
    ("friction", "quadratic"): lambda s: {"bottom": {"friction": lambda speed: 1000 * s * speed}},
    ("traction", "of u"): lambda s: {"bottom": {"traction": lambda u: [-50 * s * u, 0]}},
    ("robin", "of T and speed"): lambda s: {
        "bottom": {"heat_transfer": lambda T, speed: s * (T**2 + 5 * speed), "ambient_temperature": 2}
    },
    ("grad_div", ""): lambda s: {"method": {"grad_div": 100 * float(s)}},
    ("grad_div", "by cell"): lambda s: {"method": {"grad_div": lambda h, speed: 300 * s * h * speed}},
    ("local_projection", ""): lambda s: {
        "method": {"lps_velocity": lambda: 100 * s, "lps_temperature": lambda: 10 * s, "lps_coarse_degree": 0}
    },
}
PHYSICS = [key for key in TERMS if "method" not in TERMS[key](1)]
PROBES = [[0.3, 0.2], [0.6, 0.7], [0.8, 0.3]]


def flow_with(key, strength, kind=bq.TaylorHood, cells=3, cell_type="triangle"):
    """A cavity with a lid, a slip floor and two plates. Without a `key` it has none of the terms."""
    given = {"fluid": {}, "bottom": {}, "method": {}} | (TERMS[key](strength) if key else {})
    options = ({"grad_div": 0} if kind in (bq.TaylorHood, bq.Mini) else {}) | given["method"]
    walls = {
        "left": bq.Wall(temperature=1),
        "right": bq.Wall(temperature=0),
        "top": bq.Wall(velocity=["16*x^2*(1 - x)^2", 0]),
        "bottom": bq.Wall(velocity="slip", **given["bottom"]),
    }
    fluid = bq.Fluid(**{"viscosity": 0.5, "diffusivity": 0.5} | given["fluid"])
    return bq.Flow(bq.box(cells, cell_type=cell_type), fluid, walls, kind(**options))


def readings(state):
    fields = [state.velocity(PROBES).flatten(), state.temperature(PROBES), state.pressure(PROBES) / 10]
    flows = torch.stack([bq.heat_flow(state, name) for name in ("left", "bottom")])
    return torch.cat([*fields, flows, bq.force(state, "bottom") / 10])


@cache
def steady(key, kind=bq.TaylorHood, cells=3):
    return bq.solve_steady(flow_with(key, 1.0, kind, cells), tolerance=1e-11)


def effect(key, *arguments):
    return readings(steady(key, *arguments)) - readings(steady(None, *arguments))


def test_every_module_of_terms_is_tried_here():
    """Those that need a solid, an opening, a plate or SI units go through the solvers in files of their own."""
    elsewhere = "heat_capacity", "inflow", "pressures", "contact", "radiation"
    assert sorted({*elsewhere, *(module for module, _ in TERMS)}) == terms.MODULES


@pytest.mark.parametrize(
    ("key", "kind", "cells"),
    [
        (key, kind, cells)
        for key in PHYSICS
        for kind, cells in [(bq.Mini, 12), (bq.Hdiv, 6), (bq.DG, 6)]
        if (key[1], kind) != ("thinning", bq.DG)  # It refuses a viscosity that varies.
    ],
    ids=str,
)
def test_every_scheme_has_the_term(key, kind, cells):
    expected = effect(key, bq.TaylorHood, 8)
    if key[1] == "thinning":  # It depends on the velocity's gradient, which converges one order more slowly.
        cells = 12
    assert expected.norm() > 0.02
    assert (effect(key, kind, cells) - expected).norm() < 0.2 * expected.norm()


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "pressure-correction", "kernels": "torch"},
        pytest.param({"scheme": "pressure-correction", "kernels": "fused"}, marks=pytest.mark.slow),
        {"scheme": "coupled"},
    ],
    ids=["torch", "fused", "coupled"],
)
@pytest.mark.parametrize("key", TERMS, ids=str)
def test_a_run_in_time_stays_in_the_steady_state_that_has_the_term(key, options):
    start = steady(key)
    assert effect(key).norm() > 1e-3
    if key[1] == "thinning" and options["scheme"] == "pressure-correction":
        options = options | {"rotational": False}  # With a varying viscosity, only the standard form keeps it exactly.
    state = simulate(start.flow, start, step=0.02, end=0.1, **options)
    assert (readings(state) - readings(start)).norm() < 1e-6 * effect(key).norm()
    assert abs(bq.balance(state)["heat"]) < 1e-7


@pytest.mark.parametrize("key", [key for key in TERMS if key[0] != "melting"], ids=str)
def test_the_explicit_scheme_stays_in_the_steady_state_that_has_the_term(key):
    start = bq.solve_steady(flow_with(key, 1.0, cell_type="quadrilateral"), tolerance=1e-11)
    state = simulate(start.flow, start, step=0.005, end=0.03, scheme="explicit")
    assert (readings(state) - readings(start)).norm() < 1e-6 * effect(key).norm()
    assert abs(bq.balance(state)["heat"]) < 1e-7


@pytest.mark.parametrize(
    ("key", "scheme"),
    [
        (key, scheme)
        for key in TERMS
        for scheme in (None, "pressure-correction", "coupled", "explicit")
        if key != ("grad_div", "") and (key[0], scheme) != ("melting", "explicit")
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_gradient_by_the_term_s_strength_is_the_difference_quotient(key, scheme):
    def loss(strength):
        flow = flow_with(key, strength, cells=2, cell_type="quadrilateral" if scheme == "explicit" else "triangle")
        start = flow.state(temperature="1 - x")
        state = simulate(flow, start, step=0.02, end=0.06, scheme=scheme) if scheme else bq.solve_steady(flow)
        return readings(state).square().sum()

    strength = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    loss(strength).backward()
    assert float(strength.grad) == pytest.approx(float(loss(1.001) - loss(0.999)) / 0.002, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("key", TERMS, ids=str)
def test_the_leading_mode_with_the_term_fades_in_time_at_its_eigenvalue(key):
    flow = steady(key).flow
    result = bq.stability(flow, steady(key), count=1)
    disturbance = result.modes[0][0]
    fields = {
        name: getattr(result.state, name).values + 1e-4 * getattr(disturbance, name).values
        for name in ("velocity", "temperature")
    }
    state = simulate(flow, flow.state(**fields), step=0.002, end=0.06, scheme="coupled")
    real, imaginary = (part.temperature.values for part in result.modes[0])
    expected = 1e-4 * (torch.complex(real, imaginary) * torch.exp(0.06 * result.eigenvalues[0])).real
    assert (state.temperature.values - result.state.temperature.values - expected).norm() < 1e-3 * expected.norm()


def test_a_term_that_cannot_be_split_is_coupled_or_refused(monkeypatch):
    class Unsplit(Term):
        def integrand(self, new, old):
            return Integrand(20 * new.u.value)

    expected = readings(simulate(flow_with(("drag", "darcy"), 1.0), step=0.02, end=0.04, scheme="coupled"))
    monkeypatch.setattr(friction, "terms", lambda model: [Unsplit("velocity", model.quadrature)])
    flow = flow_with(None, 0)
    assert torch.allclose(readings(simulate(flow, step=0.02, end=0.04)), expected, atol=1e-8)
    with pytest.raises(bq.InputError, match="terms that can be split"):
        bq.Simulation(flow, scheme="pressure-correction")


@pytest.mark.parametrize("key", TERMS, ids=str)
@pytest.mark.slow
def test_the_term_has_its_gradient_by_the_mesh_s_points(key):
    flat = flow_with(key, 1.0, cells=2)

    def result(a):
        mesh = flat.mesh.mapped(lambda x, y: [x + a * y * (1 - y), y + a * (1 - y) * torch.sin(2 * x)])
        return readings(bq.solve_steady(bq.Flow(mesh, flat.fluid, flat.boundaries, flat.method), tolerance=1e-12)).sum()

    a = torch.tensor(0.11, dtype=torch.float64, requires_grad=True)
    result(a).backward()
    assert a.grad.item() == pytest.approx((result(0.11 + 1e-5) - result(0.11 - 1e-5)).item() / 2e-5, rel=1e-5)
