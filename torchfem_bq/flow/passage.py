"""The boundaries that fluid may pass, and its velocity there."""

from collections.abc import Iterator

from torch import Tensor

from torchfem_bq.flow.at import At
from torchfem_bq.flow.flow import Flow
from torchfem_bq.flow.methods import DG


class Passage:
    """The outer patches with a given velocity or an outflow."""

    def __init__(self, flow: Flow) -> None:
        self._weak = isinstance(flow.method, DG)
        passable = [patch for patch in flow.patches if patch.kind in ("given", "outflow") and not patch.inside]
        self._walls = [(patch, flow.momentum.on(patch.facets).points) for patch in passable]

    def velocities(self, at: At) -> Iterator[tuple[At, Tensor]]:
        """The fields on each patch, and the velocity that the scheme lets through: with `dg`, the given one."""
        for patch, points in self._walls:
            here = at.elsewhere(points)
            yield here, here.data(patch.velocity) if self._weak and patch.velocity else here.u.value
