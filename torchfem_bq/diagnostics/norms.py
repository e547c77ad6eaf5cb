"""Norms of the velocity."""

from itertools import combinations
from typing import Any

from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.flow.forms import div
from torchfem_bq.flow.solution import Solution


def kinetic_energy(state: Solution) -> Tensor:
    """The volume mean of |u|^2 / 2."""
    return _mean_square(state) / 2


def rms_velocity(state: Solution) -> Tensor:
    """The square root of the volume mean of |u|^2."""
    return root(_mean_square(state)).reshape(())


def enstrophy(state: Solution) -> Tensor:
    """The volume mean of |curl u|^2 / 2."""
    rule = state.model.quadrature
    return rule.mesh.communicator.sum(_squared_curl(state.evaluated.u.grad, rule.weights, rule.measure))[0] / 2


def divergence_l2(state: Solution) -> Tensor:
    """The L2 norm of div u."""
    return state.model.quadrature.integrate(div(state.evaluated.u.grad)[0].square()).sqrt()


def _mean_square(state: Solution) -> Tensor:
    rule = state.model.quadrature
    return rule.mesh.communicator.sum(_square(state.evaluated.u.value, rule.weights, rule.measure))[0]


@pointwise
def _square(velocity: Any, weights: Any, measure: Any) -> Any:
    return Sums((velocity * velocity).sum(0) * weights / measure)


@pointwise
def _squared_curl(grad: Any, weights: Any, measure: Any) -> Any:
    spins = (grad[i, j] - grad[j, i] for i, j in combinations(range(len(grad)), 2))
    return Sums(sum(spin * spin for spin in spins) * weights / measure)


@pointwise
def root(square: Any) -> Any:
    return square.sqrt()
