"""Uniform motion along a periodic axis, which the steady equations leave open where nothing brakes it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.unknowns import Unknowns
from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow


class Drift:
    """A run in time would keep its mean momentum in these directions, so the iteration does too.

    Vectors start with the velocity's unknowns. Where a force pushes the drift, there is no steady state to help to.
    """

    def __init__(self, flow: Flow, velocity: Unknowns, at: At) -> None:
        self._motions: list[tuple[Tensor, Tensor]] = []
        momentum, rule = flow.momentum, flow.quadrature
        braked = any(patch.kind != "slip" or patch.friction for patch in flow.patches)
        if braked or momentum.darcy or momentum.forchheimer:
            return
        across = [momentum.on(patch.facets).points.normal for patch in flow.patches]
        across += [at.data(momentum.buoyancy)] if momentum.buoyancy else []
        force = at.data(momentum.force) if momentum.force else torch.zeros_like(rule.x)
        for period in flow.mesh.periods():
            axis = (period / period.norm())[:, None, None]
            pushed = rule.integrate((axis * force).sum(0)).abs() > 1e-6 * rule.integrate(force.norm(dim=0))
            if not pushed and all((axis * each).sum(0).abs().max() <= 1e-6 * each.abs().max() for each in across):
                mean = flow.basis.integrate(Integrand(axis / rule.measure))
                self._motions.append((velocity.fit(axis[:, 0] * flow.space.one), velocity.restrict(mean)))

    def escapes(self, matrix: Any) -> bool:
        """Whether the momentum's rows are blind to a drift. Newton's are not, once there are rolls to carry along."""
        for motion, _ in self._motions:
            block, vector = matrix[: len(motion), : len(motion)], motion.detach().cpu().numpy()
            if np.linalg.norm(block @ vector) < 1e-6 * np.linalg.norm(abs(block) @ abs(vector)):
                return True
        return False

    def balanced(self, residual: Tensor) -> Tensor:
        """Without the net force that rounding leaves, and that no change could cancel."""
        return _without(residual, [(mean, motion) for motion, mean in self._motions])

    def removed(self, change: Tensor) -> Tensor:
        return _without(change, self._motions)


def _without(vector: Tensor, pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    for direction, measure in pairs:
        part = direction * (measure @ vector[: len(measure)])
        vector = vector - torch.nn.functional.pad(part, (0, len(vector) - len(part)))
    return vector
