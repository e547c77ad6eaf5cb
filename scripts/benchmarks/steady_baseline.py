"""The heated lid-driven cavity in NGSolve, by Algorithm 1 of Campana, Munoz and Otarola, to the same tolerance.

It uses the same PARDISO library and settings, and keeps its symbolic phase.
"""

import math
import time
from importlib.util import find_spec
from typing import Any

import ngsolve as ng
from ngsolve import Grad, InnerProduct, div, dx, grad, x, y
from ngsolve.solvers.mkl_pardiso import MKLPardiso

from benchmarks.baseline import convert
from benchmarks.steady import square


class _Pardiso(MKLPardiso):
    """With our settings: METIS, and no scaling, matching or refinement. Its own lose all digits on the large mesh."""

    def _call_pardiso(self, phase: int) -> None:
        for index, value in {1: 2, 7: 0, 10: 0, 12: 0}.items():
            self._params[index] = value
        super()._call_pardiso(phase)


ng.la.RegisterInverseType("tuned", _Pardiso)


def _flow_form(space: Any, w: Any, T: Any, broken: bool) -> Any:
    (u, p), (v, q) = space.TnT()
    nu = 1 / 400 + ng.exp(-T * T)
    convection = Grad(u) * w * v if broken else (Grad(u) * w * v - Grad(v) * w * u) / 2
    cells = nu * InnerProduct(Grad(u), Grad(v)) + convection + ng.Norm(w) * u * v - p * div(v) - q * div(u)
    form = ng.BilinearForm(space)
    form += (cells - 1e-8 * p * q).Compile() * dx(bonus_intorder=1)
    if broken:
        n = ng.specialcf.normal(2)
        penalty = 48 / ng.specialcf.mesh_size
        jump_u = u - u.Other()
        jump_v = v - v.Other()
        mean_u, mean_v = ((Grad(f) + Grad(f.Other())) * n / 2 for f in (u, v))
        between = nu * (penalty * jump_u * jump_v - mean_u * jump_v - mean_v * jump_u)
        form += (between - w * n * jump_u * ng.IfPos(w * n, v.Other(), v)).Compile() * dx(skeleton=True)
        form += (nu * (penalty * u * v - Grad(u) * n * v - Grad(v) * n * u)).Compile() * ng.ds(skeleton=True)
    return form


def assembly(cells: int) -> dict[str, Any]:
    mesh = convert(square(cells))
    results = {}
    with ng.TaskManager():
        T = ng.GridFunction(ng.H1(mesh, order=2))
        T.Set(x)
        pairs = {
            "taylor_hood_s": (ng.VectorH1(mesh, order=2), ng.H1(mesh, order=1)),
            "bdm2_s": (ng.HDiv(mesh, order=2, dgjumps=True), ng.L2(mesh, order=1)),
        }
        for name, (velocity, pressure) in pairs.items():
            w = ng.GridFunction(velocity)
            w.Set((y, x))
            form = _flow_form(velocity * pressure, w, T, broken=name == "bdm2_s")
            for _ in range(2):
                began = time.perf_counter()
                form.Assemble()
                results[name] = time.perf_counter() - began
    return results


def cavity(cells: int) -> dict[str, Any]:
    began = time.perf_counter()
    with ng.TaskManager():
        mesh = convert(square(cells))
        flow = ng.GridFunction(ng.VectorH1(mesh, order=2, dirichlet=".*") * ng.H1(mesh, order=1))
        T = ng.GridFunction(ng.H1(mesh, order=2, dirichlet="left|right"))
        w = flow.components[0]
        lid = ng.IfPos(y - 1 + 1e-9, ng.IfPos(x * (1 - x) - 1e-9, 1, 0), 0)
        w.Set((lid, 0), ng.BND, dual=True)
        T.Set(1 - x, ng.BND)
        t, s = T.space.TnT()
        heat = (4 + ng.sin(T)) * grad(t) * grad(s) + (w * grad(t) * s - w * grad(s) * t) / 2
        forms = [
            (flow, _flow_form(flow.space, w, T, broken=False)),
            (T, ng.BilinearForm(heat.Compile() * dx(bonus_intorder=1))),
        ]
        factors: dict[int, Any] = {}
        iterations = 0
        change = 1.0
        while change > 1e-8:
            iterations = iterations + 1
            change = 0.0
            for index, (field, form) in enumerate(forms):
                form.Assemble()
                if index in factors:
                    factors[index].Update()
                else:
                    factors[index] = form.mat.Inverse(
                        field.space.FreeDofs(), inverse="tuned" if find_spec("pypardiso") else "umfpack"
                    )
                step = (factors[index] * (form.mat * field.vec)).Evaluate()
                field.vec.data -= step
                part = slice(0, len(w.vec) if field is flow else len(T.vec))
                change = max(change, step[part].Norm() / field.vec[part].Norm())
                if not math.isfinite(step.Norm()):
                    raise RuntimeError("NGSolve's iteration has diverged")
        return {
            "solve_s": time.perf_counter() - began,
            "iterations": iterations,
            "rms_velocity": ng.Integrate(w * w, mesh) ** 0.5,
        }
