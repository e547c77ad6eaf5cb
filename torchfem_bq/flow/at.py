"""The fields of a flow at a set of points: what forms and material laws read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import Basis, basis_at
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.operator import Trial
from torchfem_bq.fem.quadrature import Points


@dataclass(frozen=True, eq=False)
class At:
    """The `fields` "u", "p", "T" and an outflow's "head" at `points`, each evaluated when it is first read.

    T is measured from `datum`. `load` scales all that drives the flow, while a steady solver works its way up to 1.
    On facets between cells, `beyond` has the same points seen from the other side. `made` lists the trial
    functions that have been read, each with the name of its field. `exterior` is that of a solver's datum.
    """

    points: Any
    fields: Mapping[str, Field | None]
    time: float
    datum: Tensor | float = 0.0
    load: float = 1.0
    beyond: Points | None = None
    exterior: Tensor | None = None
    trial: Callable[[str, Basis[Any], Tensor], Trial] = lambda name, basis, local: Trial(basis, local)
    made: list[tuple[str, Trial]] = field(default_factory=list)

    @cached_property
    def u(self) -> Trial:
        return self._field("u")

    @cached_property
    def p(self) -> Trial:
        return self._field("p")

    @cached_property
    def T(self) -> Trial:
        return self._field("T")

    @cached_property
    def head(self) -> Trial:
        return self._field("head")

    @cached_property
    def outside(self) -> "At":
        return self.elsewhere(self.beyond)

    def elsewhere(self, points: Points | None, beyond: Points | None = None) -> "At":
        return replace(self, points=points, beyond=beyond)

    def data(self, coefficient: Coefficient, sign: str = "") -> Tensor:
        """A coefficient's checked values here, kept with the points if they can never change."""
        x, cache = self.points.x, coefficient.store(self.points.cache)
        if (coefficient, x) in cache:
            return cache[coefficient, x]
        temperature = self.T.value[0] + self.datum if "T" in coefficient.variables else None
        with self.points.mesh.team.together():
            cache[coefficient, x] = values = coefficient.checked(x, sign=sign, t=self.time, T=temperature)
        return values

    def _field(self, name: str) -> Trial:
        values = self.fields[name]
        assert values is not None
        basis = basis_at(values.space, self.points)
        self.made.append((name, self.trial(name, basis, basis.gather(values.coefficients))))
        return self.made[-1][1]
