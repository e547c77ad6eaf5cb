"""The values that solvers measure the scalars from, so that a flow is the same in kelvin as about zero."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchfem_bq.replay.trees import record


@record
@dataclass(frozen=True, eq=False)
class Background:
    """A solver's scalars are the true ones less their `offsets`, and its pressure is the true one less `pressure`.

    That pressure balances the buoyancy of the offsets and a uniform `force`, (dim,), and `reaction` is its share of
    the reaction on the walls. Where there is no such pressure, an offset's `excess` over its reference value stays in
    the buoyancy. `exterior` has the coefficients of the scalars beyond an outflow, if they do not follow the fluid's.
    """

    offsets: Mapping[str, Tensor] = field(default_factory=dict)
    excess: Mapping[str, Tensor] = field(default_factory=dict)
    pressure: Tensor | float = 0.0
    reaction: Tensor | float = 0.0
    exterior: Mapping[str, Tensor] = field(default_factory=dict)
    force: Tensor | None = None
