"""The pressure that a run starts with."""

from dataclasses import replace

import torch
from torch import Tensor

from timestepping.history import TimeLevel
from torchfem_bq.codegen.pointwise import as_dense
from torchfem_bq.flow import forms
from torchfem_bq.flow.form import Form
from torchfem_bq.linalg.adjoint import symmetric
from torchfem_bq.linalg.conjugate_gradients import SymmetricSystem
from torchfem_bq.linalg.jacobi import block_jacobi
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.solvers.norms import mass_weights
from torchfem_bq.solvers.transient.splitting.problem import SplitStep
from torchfem_bq.solvers.transient.splitting.transport import TransportSolver


def balancing_pressure(problem: SplitStep, level: TimeLevel, step: float) -> Tensor:
    """The pressure under which the discrete acceleration has no divergence, by Uzawa's method.

    It solves B M^-1 B^T p = -B M^-1 f, for the divergence B, the mass matrix M, and the sum f of all other forces.
    """
    # Autograd's graph keeps the functions below. They must not hold `problem`, which holds the graph.
    model = problem.solvers.model
    pressure_solver = problem.solvers.pressure
    velocity_solver = problem.solvers.transport["velocity"]
    equation = model.momentum

    linear = problem.momentum_system(problem.field_values(level.time, level.velocity, level.scalars))[0]
    cells, *others = linear.operators.in_matrix
    # Stabilisation is no force: on rough data it would give a pressure that the first steps must undo.
    physical = replace(cells.without(forms.grad_div), lps=None)
    force = linear.load - as_dense(velocity_solver.kernels.twin_action([physical, *others])(level.velocity))

    # A stratified fluid would keep for long whatever motion an error here gives it.
    at_rest = model.method.heat_convection == "conservative" and any(
        term.hydrostatic and not term.constant for term in equation.terms
    )
    wanted = 1e-11 if at_rest else max(velocity_solver.tolerance, 1e-8)
    accuracy = max(wanted, 100 * torch.finfo(level.velocity.dtype).eps)
    masses, inverse_mass = _mass_matrix(velocity_solver, accuracy)

    def divergence_of_acceleration(load: Tensor, at_walls: Tensor | float = 0.0) -> Tensor:
        return pressure_solver.solvable(pressure_solver.divergence(inverse_mass(load) + at_walls))

    def schur_complement(pressure: Tensor) -> Tensor:
        return divergence_of_acceleration(pressure_solver.divergence.transposed(pressure))

    index_map = model.continuity.space.index_map
    schur = SymmetricSystem(lambda p: index_map.owned(schur_complement(p)), index_map, pressure_solver.poisson)

    @symmetric
    def inverse_schur(rhs: Tensor) -> Tensor:
        return schur.solve(pressure_solver.solvable(rhs), 100 * accuracy, patience=10).solution

    at_walls = (equation.dirichlet(level.time + step) - equation.dirichlet(level.time)) / step
    pressure = inverse_schur(-divergence_of_acceleration(force - masses(at_walls), at_walls))
    return problem.with_exterior_pressure(replace(level, pressure=pressure_solver.normalised(pressure))).pressure


def _mass_matrix(solver: TransportSolver, accuracy: float) -> tuple[Map, Map]:
    """The mass matrix, and its inverse on the unknowns."""
    equation = solver.equation
    kernels = solver.kernels
    constraints = equation.constraints
    masses = kernels.operator(Form(equation.basis.points, equation.components, ((forms.mass,),)), kernels.full)

    identity = torch.eye(equation.components, dtype=kernels.full, device=equation.mesh.points.device)[..., None]
    blocks = mass_weights(equation.basis) * identity
    jacobi = block_jacobi(blocks, constraints.nodal_projectors(), kernels.full)
    system = SymmetricSystem(
        lambda a: constraints.project_(masses.share(a)),
        equation.space.index_map,
        jacobi,
        asynchronous=kernels.asynchronous,
    )

    @symmetric
    def inverse(load: Tensor) -> Tensor:
        return system.solve(constraints.project(load), accuracy).solution

    return symmetric(masses), inverse
