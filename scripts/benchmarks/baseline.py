"""The transient job in NGSolve.

It has the same cells, spaces, quadrature, scheme and tolerance. But its cells are straight, its first step is BDF2
from a constant history, and its residual is measured in a hierarchical basis: compare times, not trajectories.
Convection is assembled as one scalar matrix for each system and step. BiCGStab starts from the linear extrapolation: a
cubic one took more iterations, as it amplifies the error that the tolerance leaves.
"""

import math
import time
from typing import Any

import netgen.meshing
import ngsolve as ng
import numpy as np
from ngsolve import InnerProduct, div, grad, x, z

import torchfem_bq as bq
from benchmarks.jobs import GRAD_DIV, PRANDTL, RAYLEIGH, Job

# Netgen's order of the vertices of a cell or facet, by dimension and number of vertices.
_ORDER = {(3, 8): [0, 1, 3, 2, 4, 5, 7, 6], (2, 4): [0, 1, 3, 2]}


def convert(mesh: bq.Mesh) -> Any:
    used, vertices = np.unique(mesh._triangulation.vertices.numpy(), return_inverse=True)
    converted = netgen.meshing.Mesh(dim=mesh.dim)
    converted.AddPoints(np.pad(mesh.points.numpy()[used], ((0, 0), (0, 3 - mesh.dim))))
    parts = [("fluid", mesh.dim, vertices)]
    parts += [
        (n, mesh.dim - 1, np.searchsorted(used, mesh._triangulation.facet_vertices(f)))
        for n, f in mesh.boundaries.items()
    ]
    for name, dim, rows in parts:
        rows = np.ascontiguousarray(rows[:, _ORDER.get((dim, rows.shape[1]), slice(None))], np.int32)
        converted.AddElements(dim=dim, index=converted.AddRegion(name, dim=dim), data=rows, base=0)
    return ng.Mesh(converted)


def bicgstab(a: Any, preconditioner: Any, rhs: Any, solution: Any, tolerance: float) -> int:
    """Improve `solution`, and count the operator applications."""
    r = (rhs - a * solution).Evaluate()
    shadow, p, v, y, t = (r.CreateVector() for _ in range(5))
    shadow.data = p.data = r
    goal = tolerance * rhs.Norm()
    rho = InnerProduct(r, r)
    for count in range(1, 4000, 2):
        if r.Norm() <= goal:
            return count
        y.data = preconditioner * p
        v.data = a * y
        alpha = rho / InnerProduct(shadow, v)
        solution.data += alpha * y
        r.data -= alpha * v
        if r.Norm() <= goal:
            return count + 1
        y.data = preconditioner * r
        t.data = a * y
        omega = InnerProduct(t, r) / InnerProduct(t, t)
        solution.data += omega * y
        r.data -= omega * t
        rho, previous = InnerProduct(shadow, r), rho
        p.data -= omega * v
        p *= rho / previous * alpha / omega
        p.data += r
    raise RuntimeError("BiCGStab did not converge")


class Transported:
    """A field with its last two values and its solver."""

    def __init__(self, field: Any, symmetric: Any, convection: Any, cell_blocks: bool) -> None:
        space = field.space
        free = space.FreeDofs()
        self.field = field
        self.symmetric = symmetric
        self.convection = convection
        self.keep = ng.Projector(free, True)
        self.past = [(1 * field.vec).Evaluate() for _ in range(2)]
        self.parts = [ng.Embedding(space.ndof, space.Range(c)) for c in range(3)] if field.dim == 3 else []
        self.applications = 0
        if cell_blocks:
            self.preconditioner = symmetric.CreateBlockSmoother(
                [[d for d in c.dofs if free[d]] for c in space.Elements()]
            )
        else:
            self.preconditioner = symmetric.CreateSmoother(free)

    def combination(self, *weights: float) -> Any:
        total = (weights[0] * self.past[0]).Evaluate()
        for weight, vector in zip(weights[1:], self.past[1:]):
            total.data += weight * vector
        return total

    def solve(self, rhs: Any, tolerance: float) -> None:
        a = self.symmetric
        scalar = self.convection.Assemble().mat
        for block in [part @ scalar @ part.T for part in self.parts] or [scalar]:
            a = a + block
        solution = self.combination(2, -1)
        self.applications += bicgstab(
            self.keep @ a, self.preconditioner, (self.keep * rhs).Evaluate(), solution, tolerance
        )
        self.field.vec.data = solution
        self.past = [solution, *self.past[:-1]]


def steps(job: Job) -> dict[str, Any]:
    with ng.TaskManager():
        return _steps(job)


def _steps(job: Job) -> dict[str, Any]:
    began = time.perf_counter()
    dt = job.step
    mesh = convert(job.mesh())
    nu = math.sqrt(PRANDTL / RAYLEIGH)
    kappa = 1 / math.sqrt(PRANDTL * RAYLEIGH)
    dx = ng.dx(intrules={cell: ng.IntegrationRule(cell, 2 * job.degree + 1) for cell in (ng.HEX, ng.TET)})
    V = ng.VectorH1(mesh, order=job.degree, dirichlet=".*")
    Q = ng.H1(mesh, order=job.degree - 1)
    S = ng.H1(mesh, order=job.degree, dirichlet="bottom|top")
    (u, v) = V.TnT()
    (p, q) = Q.TnT()
    (t, s) = S.TnT()

    def matrix(form: Any) -> Any:
        return ng.BilinearForm(form * dx).Assemble().mat

    wind = ng.GridFunction(V)
    rate = 1.5 / dt
    convection = ng.BilinearForm(0.5 * ((grad(t) * wind) * s - (grad(s) * wind) * t) * dx).Assemble()
    start = ng.GridFunction(S)
    start.Set(-z + 0.1 * x * ng.cos(math.pi * z), dual=True)
    stiff = matrix(rate * u * v + nu * InnerProduct(grad(u), grad(v)) + GRAD_DIV * div(u) * div(v))
    cell_blocks = job.shape == "cylinder"  # On tetrahedra, point Jacobi is the faster of the two.
    velocity = Transported(ng.GridFunction(V), stiff, convection, cell_blocks)
    temperature = Transported(start, matrix(rate * t * s + kappa * grad(t) * grad(s)), convection, cell_blocks)
    mass_u = matrix(u * v)
    mass_t = matrix(t * s)
    lift = matrix(t * v[2])
    divergence = matrix(div(u) * q)
    poisson, mass_p = (matrix(f).Inverse(inverse="sparsecholesky") for f in (grad(p) * grad(q) + 1e-9 * p * q, p * q))
    pressure = (poisson * (matrix(t * grad(q)[2]) * start.vec)).Evaluate()
    phi = (0 * pressure).Evaluate()
    phi_old = (0 * pressure).Evaluate()

    ready = time.perf_counter()
    for _ in range(job.steps):
        wind.vec.data = velocity.combination(2, -1)
        load = mass_u * velocity.combination(2 / dt, -0.5 / dt) + lift * temperature.combination(2, -1)
        velocity.solve((load + divergence.T * (pressure + 4 / 3 * phi - 1 / 3 * phi_old)).Evaluate(), job.tolerance)
        squeeze = (divergence * velocity.field.vec).Evaluate()
        phi_old.data = phi
        phi.data = -rate * (poisson * squeeze)
        pressure.data += phi - nu * (mass_p * squeeze)
        wind.vec.data = velocity.field.vec
        temperature.solve((mass_t * temperature.combination(2 / dt, -0.5 / dt)).Evaluate(), job.tolerance)
    carried = InnerProduct(velocity.field.vec, (lift * temperature.field.vec).Evaluate())
    return {
        "unknowns": V.ndof + Q.ndof + S.ndof,
        "setup_s": ready - began,
        "step_s": (time.perf_counter() - ready) / job.steps,
        "iterations": {
            "velocity": velocity.applications / job.steps,
            "temperature": temperature.applications / job.steps,
        },
        "nusselt": 1 + carried / kappa / ng.Integrate(1, mesh),
    }
