"""A flow problem, apart from how it is run."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.exceptions import InputError, positive, whole
from torchfem_bq.expressions.coefficient import AXES, Coefficient, Scalar, Vector
from torchfem_bq.fem.basis import basis_at
from torchfem_bq.fem.bdm import bdm_count
from torchfem_bq.fem.field import Field
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import Quadrature, cell_quadrature, macro_quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.at import At
from torchfem_bq.flow.boundaries import Outflow, Wall, patches
from torchfem_bq.flow.conservation import Conservation
from torchfem_bq.flow.equations import Heat, Momentum
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.methods import Hdiv, Method, TaylorHood
from torchfem_bq.flow.outflow import Head
from torchfem_bq.flow.size import require_memory
from torchfem_bq.flow.spaces import spaces, suited
from torchfem_bq.flow.stabilisation import LocalProjection
from torchfem_bq.flow.wellposed import check_balance, check_connected
from torchfem_bq.mesh.mesh import Mesh

Kept = TypeVar("Kept")


class Flow:
    """A mesh, a fluid, boundary conditions by name, and a method. An unlisted boundary is a `Wall()`."""

    def __init__(
        self,
        mesh: Mesh,
        fluid: Fluid,
        boundaries: Mapping[str, Wall | Outflow] | None = None,
        method: Method | None = None,
    ) -> None:
        self.fluid, self.boundaries = fluid, dict(boundaries or {})
        self.method = method = method or TaylorHood()
        if not isinstance(method, Method):
            raise InputError(f"the method must be a TaylorHood, Mini, Hdiv or DG, not {method!r}")
        if mesh.points.requires_grad:
            raise InputError("a flow cannot be differentiated by the points of its mesh: detach them")
        with mesh.team.together():
            require_memory(mesh.cell_type, len(mesh.cells), method, steady=False)
        self.mesh = mesh = suited(mesh, method, self.boundaries)
        self.patches = patches(mesh, self.boundaries, heated=fluid.diffusivity is not None)
        self.space, pressure, temperature = spaces(mesh, method)
        if self.space.broken and any(patch.inside for patch in self.patches):
            raise InputError(f"{method.scheme} has no conditions inside the domain: use taylor-hood")
        check_connected(Space(mesh.whole, 1) if mesh.part or pressure.broken else pressure)
        element = self.space.element
        # The broken schemes' identities need convection integrated exactly.
        self.quadrature = cell_quadrature(
            mesh, element.facet_degree if self.space.broken else element.quadrature_degree
        )
        self.basis, self.pressure_basis = (basis_at(space, self.quadrature) for space in (self.space, pressure))
        self.momentum = Momentum(self.basis, fluid, self.patches, method, self._lps("lps_velocity"))
        self.heat = None
        if fluid.diffusivity is not None:
            basis = basis_at(temperature, self.quadrature)
            self.heat = Heat(basis, fluid, self.patches, self._lps("lps_temperature"))
        self.head = Head.of(self.momentum, self.patches)
        self.conservation = None
        if self.heat and method.heat_convection == "conservative" and not isinstance(method, Hdiv):
            self.conservation = Conservation(self.momentum, self.heat, self.pressure_basis)
        for equation in filter(None, (self.momentum, self.heat)):
            if not equation.law.variables & {"t", "T"}:
                equation.diffusivity(At(self.quadrature, {}, 0.0))

    def __repr__(self) -> str:
        return f"Flow({self.mesh}, {self.unknowns:,} unknowns)"

    @property
    def unknowns(self) -> int:
        """The coefficients of velocity, pressure and temperature together, those on the boundary included."""
        velocity = bdm_count(self.space) if isinstance(self.method, Hdiv) else self.mesh.dim * self.space.sharing.total
        heat = self.heat.basis.space.sharing.total if self.heat else 0
        return velocity + self.pressure_basis.space.sharing.total + heat

    def state(
        self,
        *,
        velocity: Vector | None = None,
        temperature: Scalar | None = None,
        pressure: Scalar | None = None,
        noise: float = 0.0,
        seed: int = 0,
        time: float = 0.0,
    ) -> "State":
        """A state to start from: the data interpolated, and the boundary conditions imposed.

        Data may also be the fields of another state, on any mesh, or tensors shaped like a field's `values`. By default
        the fluid is at rest at its reference temperature, and the solver finds the pressure that balances the forces.
        `noise` is the amplitude of uniform noise on the temperature, or on the velocity if the flow is isothermal.
        """
        if self.heat is None and temperature is not None:
            raise InputError("the flow is isothermal, so it has no temperature: give the fluid a diffusivity")

        def interpolate(name: str, data: Scalar | Vector, space: Space, components: int | None = None) -> Tensor:
            if isinstance(data, Field):
                if data.space.mesh.dim != self.mesh.dim or len(data.coefficients) != (components or 1):
                    raise InputError(f"initial.{name}: the field has another dimension or number of components")
                return data.interpolated(space)
            if isinstance(data, Tensor) and data.shape == (space.nodal, components)[: 2 if components else 1]:
                if not data.isfinite().all():
                    raise InputError(f"initial.{name} must be finite")
                return space.from_nodes(data.to(space.points).reshape(space.nodal, -1).T)
            coefficient = Coefficient(f"initial.{name}", data, (*AXES[: self.mesh.dim], "t"), components)
            with self.mesh.team.together():
                return space.from_nodes(coefficient.checked(space.points, t=time))

        def shaken(values: Tensor, space: Space) -> Tensor:
            random = np.random.default_rng(whole("seed", seed, 0)).uniform(-1, 1, (len(values), space.all_nodal))
            own = self.mesh.tensor(random[:, space.sharing.ids[: space.nodal].cpu().numpy()])
            return values + positive("noise", noise, or_zero=True) * space.from_nodes(own)

        dim, heat, pressure_space = self.mesh.dim, self.heat, self.pressure_basis.space
        u = interpolate("velocity", [0.0] * dim if velocity is None else velocity, self.space, dim)
        u = self.momentum.imposed(u if heat else shaken(u, self.space), time)
        p = None if pressure is None else Field(pressure_space, interpolate("pressure", pressure, pressure_space))
        if heat is None:
            return State(self, float(time), Field(self.space, u), p, None)
        data = self.fluid.reference_temperature if temperature is None else temperature
        space = heat.basis.space
        theta = heat.imposed(shaken(interpolate("temperature", data, space), space), time)
        return State(self, float(time), Field(self.space, u), p, Field(space, theta))

    def starting(self, state: "State | None") -> "State":
        """The state that a solver starts from, once the material laws have been tried on it. Not public."""
        state = state or self.state()
        if state.flow is not self:
            raise InputError("the starting state belongs to another flow: make it with this flow's state()")
        for equation in filter(None, (self.momentum, self.heat)):
            equation.form(state.at)
        check_balance(self.mesh, self.patches, [state.time])
        return state

    @cached_property
    def sides(self) -> list[str]:
        """The boundaries to report on: those with a condition, and the other outer ones. Not public."""
        mesh = self.mesh.whole
        listed = {mesh.name_of(name): str(name) for name in self.boundaries}
        outer = {name for name, facets in mesh.boundaries.items() if torch.isin(facets, mesh.outer).any()}
        return [listed.get(name, name) for name in mesh.boundaries if name in listed or name in outer]

    @cached_property
    def whole(self) -> "Flow":
        """The flow on the whole mesh. Not public."""
        return Flow(self.mesh.whole, self.fluid, self.boundaries, self.method) if self.mesh.part else self

    def kept(self, make: Callable[..., Kept], *arguments: Hashable) -> Kept:
        """`make(self, *arguments)`, made only once: the set-up of a diagnostic. Not public."""
        if (make, arguments) not in self.quadrature.cache:
            self.quadrature.cache[make, arguments] = make(self, *arguments)
        return self.quadrature.cache[make, arguments]

    @cached_property
    def _coarse(self) -> tuple[Quadrature, Fluctuation]:
        assert isinstance(self.method, TaylorHood)
        degree, rule = self.method.lps_coarse_degree, self.quadrature
        if self.method.lps_levels == 2:
            if not self.mesh.nested:
                raise InputError("lps_levels = 2 needs a mesh that was refined uniformly: set mesh.refine to 1 or more")
            rule = macro_quadrature(rule)
        return rule, Fluctuation(rule, self.method.degree - 1 if degree is None else degree)

    def _lps(self, name: str) -> LocalProjection | None:
        law = Coefficient(f"method.{name}", getattr(self.method, name, 0.0), ("h", "speed"))
        if not (law.variables or law.foreign or law.checked(self.space.points, sign=">= 0").any()):
            return None
        return LocalProjection(law, *self._coarse)


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """The fields of a flow at one time.

    `pressure` is None in a starting state that was given none, and `temperature` in an isothermal flow. In a closed
    domain the pressure has mean zero. The reactions are the solver's residuals at the boundary nodes, and `budget` is
    what `balance` reads.
    """

    flow: Flow
    time: float
    velocity: Field
    pressure: Field | None
    temperature: Field | None
    momentum_reaction: Tensor | None = None
    heat_reaction: Tensor | None = None
    budget: Tensor | None = None

    def __repr__(self) -> str:
        return f"State(time={self.time:g}, {self.flow.unknowns:,} unknowns)"

    def gathered(self, *, everywhere: bool = False) -> dict[str, Field]:
        """The fields by name, on the whole mesh. Unless `everywhere`, only a team's leader gets any. Not public."""
        fields = {name: getattr(self, name) for name in ("velocity", "pressure", "temperature")}
        fields = {name: field.gathered(everywhere=everywhere) for name, field in fields.items() if field}
        return {name: field for name, field in fields.items() if field}

    @property
    def at(self) -> At:
        """The fields at the flow's quadrature points. Diagnostics share them, unless they are part of a graph."""
        fields = filter(None, (self.velocity, self.pressure, self.temperature))
        return replace(self._at, made=[]) if any(field.coefficients.requires_grad for field in fields) else self._at

    @cached_property
    def _at(self) -> At:
        return At(self.flow.quadrature, {"u": self.velocity, "p": self.pressure, "T": self.temperature}, self.time)
