"""A flow problem, its states, and their fields."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from torchfem_bq.api.meshes import Mesh
from torchfem_bq.exceptions import InputError, unknown
from torchfem_bq.expressions.coefficient import ScalarLike, VectorLike
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.boundaries import Outflow, Wall
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.methods import Method
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.regions import Region
from torchfem_bq.flow.scalars import Scalar
from torchfem_bq.flow.solution import Solution, initial_solution


class Flow:
    """A flow problem, apart from how it is run. Solve it with `solve_steady` or a `Simulation`.

    Args:
        mesh: The domain.
        fluid: The coefficients of the equations.
        boundaries: A `Wall` or an `Outflow` for each boundary's name. One that is not listed is an insulated no-slip
            wall. Where boundaries overlap, the later one holds.
        method: The discretisation. By default it is `TaylorHood()`.
        regions: A `Region` for each of the mesh's regions that is a solid, or differs from the rest of the fluid. They
            must not overlap. A solid's name also names its surface in the fluid, as a boundary.
        scalars: A `Scalar` for the name of each quantity that the fluid carries besides heat.

    Examples:
        >>> walls = {"left": bq.Wall(temperature=1), "right": bq.Wall(temperature=0)}
        >>> bq.Flow(bq.box(8), bq.Fluid.free_fall(rayleigh=1e3, prandtl=0.71), walls).unknowns
        948
    """

    def __init__(
        self,
        mesh: Mesh,
        fluid: Fluid,
        boundaries: Mapping[str, Wall | Outflow] | None = None,
        method: Method | None = None,
        *,
        regions: Mapping[str, Region] | None = None,
        scalars: Mapping[str, Scalar] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"the mesh must be a Mesh, as from box or read_mesh, not {mesh!r}")
        self._model = Model(mesh._triangulation, fluid, boundaries, method, regions, scalars)
        self._mesh = mesh if self._model.mesh is mesh._triangulation else Mesh(self._model.mesh)

    @classmethod
    def _of(cls, model: Model, mesh: Mesh) -> "Flow":
        flow = cls.__new__(cls)
        flow._model = model
        flow._mesh = mesh
        return flow

    def __repr__(self) -> str:
        return f"Flow({self.mesh}, {self.unknowns:,} unknowns)"

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its cells split or straightened if the method needs that."""
        return self._mesh

    @property
    def fluid(self) -> Fluid:
        """The coefficients of the equations."""
        return self._model.fluid

    @property
    def boundaries(self) -> dict[str, Wall | Outflow]:
        """The conditions that were given, by the boundary's name."""
        return self._model.boundaries

    @property
    def regions(self) -> dict[str, Region]:
        """The properties that were given, by the region's name."""
        return dict(self._model.materials.regions)

    @property
    def scalars(self) -> dict[str, Scalar]:
        """The scalars other than the temperature, by name."""
        return dict(self._model.reader.scalars)

    @property
    def method(self) -> Method:
        """The discretisation."""
        return self._model.method

    @property
    def unknowns(self) -> int:
        """The number of coefficients of all fields together, those on the boundary included."""
        return self._model.unknowns

    def state(
        self,
        *,
        velocity: "VectorLike | Field | None" = None,
        temperature: "ScalarLike | Field | None" = None,
        pressure: "ScalarLike | Field | None" = None,
        scalars: "Mapping[str, ScalarLike | Field] | None" = None,
        noise: float = 0.0,
        seed: int = 0,
        time: float = 0.0,
    ) -> "State":
        """A state to start from, with the boundary conditions imposed.

        Each field may be data in x, y, z and t, a `Field` of another state on any mesh, or a tensor shaped like the
        field's `values`.

        Args:
            velocity: By default the fluid is at rest.
            temperature: By default it is the fluid's reference temperature.
            pressure: By default the solver finds the one that balances the forces.
            scalars: The other scalars, by name. By default each has its reference value.
            noise: The amplitude of uniform noise on the temperature. In an isothermal flow it is on the first scalar,
                or else on the velocity.
            seed: That of the noise.
            time: The time of the state.

        Examples:
            >>> flow = bq.Flow(bq.box(2), bq.Fluid(viscosity=1, diffusivity=1))
            >>> round(float(flow.state(temperature="x^2").temperature([0.3, 0.5])), 6)
            0.09
        """
        given: dict[str, Any] = {"velocity": velocity, "pressure": pressure, "temperature": temperature}
        for name, data in (scalars or {}).items():
            if name not in self.scalars:
                raise unknown("scalar", name, self.scalars)
            given[name] = data
        fields = {name: data._function if isinstance(data, Field) else data for name, data in given.items()}
        return State(self, initial_solution(self._model, fields, noise=noise, seed=seed, time=time))


class State:
    """The fields of a flow at one time. Get one from `Flow.state`, `solve_steady` or a `Simulation`.

    Examples:
        >>> state = bq.solve_steady(cavity)
        >>> state.flow is cavity, tuple(state.velocity.values.shape)
        (True, (289, 2))
    """

    def __init__(self, flow: Flow, solution: Solution) -> None:
        self._flow = flow
        self._solution = solution

    def __repr__(self) -> str:
        return f"State(time={self.time:g}, {self.flow.unknowns:,} unknowns)"

    @property
    def flow(self) -> Flow:
        """The flow that it belongs to."""
        return self._flow

    @property
    def time(self) -> float:
        """Its time. A steady state has that of its start, by default 0."""
        return self._solution.time

    @cached_property
    def velocity(self) -> "Field":
        """The velocity."""
        return Field(self._solution.velocity)

    @cached_property
    def pressure(self) -> "Field | None":
        """The pressure over the density, with mean zero in a closed domain. None in a start that was given none."""
        return Field(self._solution.pressure) if self._solution.pressure else None

    @cached_property
    def temperature(self) -> "Field | None":
        """The temperature, or None if the flow is isothermal."""
        return Field(self._solution.temperature) if self._solution.temperature else None

    @cached_property
    def scalars(self) -> dict[str, "Field"]:
        """The other scalars, by name."""
        return {name: Field(self._solution.fields[name]) for name in self.flow.scalars}


class Field:
    """A scalar or vector function on a mesh, such as `state.velocity`. Call it with points to get its values there.

    Examples:
        >>> temperature = bq.solve_steady(cavity).temperature
        >>> round(float(temperature([0.5, 0.5])), 6)
        0.5
    """

    def __init__(self, function: Function) -> None:
        self._function = function

    def __repr__(self) -> str:
        return repr(self._function)

    def __call__(self, points: Tensor | Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
        """The values at points of the domain: (...) for a scalar field, and (..., dim) for a vector.

        In a solid the velocity is 0, and the pressure and the scalars other than T are NaN.

        Args:
            points: The coordinates, (..., dim).

        Examples:
            >>> tuple(cavity.state().velocity([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]]).shape)
            (3, 2)
        """
        return self._function(points)

    def gradient(self, points: Tensor | Sequence[float] | Sequence[Sequence[float]]) -> Tensor:
        """The gradient at points of the domain: (..., dim) for a scalar field, and (..., dim, dim) for a vector.

        The entry [i, j] is the derivative of component i along axis j. Where cells meet, it is the mean of theirs.

        Args:
            points: The coordinates, (..., dim). The field's own `points` give the gradient at its nodes.

        Examples:
            >>> state = bq.Flow(bq.box(2), bq.Fluid(1, 1)).state(temperature="x^2 + 3*y")
            >>> state.temperature.gradient([0.25, 0.5]).round(decimals=6).tolist()
            [0.5, 3.0]
        """
        return self._function.gradient(points)

    @property
    def points(self) -> Tensor:
        """The nodes of its finite element space, (nodes, dim)."""
        return self._function.points

    @property
    def values(self) -> Tensor:
        """The values at the nodes: (nodes,) for a scalar field, and (nodes, dim) for a vector."""
        return self._function.values

    def extremum(self) -> tuple[Tensor, Tensor]:
        """The value of a scalar field that is farthest from zero, and its position, which may lie between nodes.

        Examples:
            >>> flow = bq.Flow(bq.box(2), bq.Fluid(1, 1))
            >>> value, position = flow.state(temperature="1 - (x - 0.3)^2 - (y - 0.6)^2").temperature.extremum()
            >>> round(float(value), 4), position.round(decimals=4).tolist()
            (1.0, [0.3, 0.6])
        """
        return self._function.extremum()


def solution_of(start: State | None) -> Solution | None:
    """What the solvers take in the place of an optional starting state."""
    if start is not None and not isinstance(start, State):
        raise InputError(f"the start must be a State, as from flow.state(), not {start!r}")
    return None if start is None else start._solution
