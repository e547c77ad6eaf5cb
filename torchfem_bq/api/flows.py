"""A flow problem, its states, and their fields."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from torchfem_bq.api.fields import Field
from torchfem_bq.api.meshes import Mesh
from torchfem_bq.api.pickling import cloned, labelled, packed, unpacked
from torchfem_bq.base.exceptions import InputError, notice, unknown
from torchfem_bq.expressions.coefficient import ScalarLike, VectorLike
from torchfem_bq.expressions.copies import Copy, Walk
from torchfem_bq.expressions.frozen import ControlValues, FrozenData
from torchfem_bq.expressions.refusals import refuse_forward_mode, refuse_transforms
from torchfem_bq.expressions.table import Table
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.data.given import foreign_data, frozen_now, given, mapped
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.start import initial_solution
from torchfem_bq.problem.boundaries import Outflow, Wall
from torchfem_bq.problem.fluid import Fluid
from torchfem_bq.problem.methods import Method
from torchfem_bq.problem.regions import Region
from torchfem_bq.problem.scalars import Scalar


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
        controls: A first value for the name of each number or tensor that `Simulation.run` may set. Formulas and
            functions among the data read them by these names.
        tables: A `Table` for the name of each function that formulas may call.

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
        controls: Mapping[str, Any] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise InputError(f"the mesh must be a Mesh, as from box or read_mesh, not {mesh!r}")
        refuse_transforms()
        refuse_forward_mode("the mesh", [mesh.points])
        self._model = Model(mesh._triangulation, fluid, boundaries, method, regions, scalars, controls, tables)
        for name in self._model.controls.given.keys() - self._model.controls.read:
            notice(f"the control {name} has no effect, since no formula or function of the flow names it")
        self._mesh = mesh if self._model.mesh is mesh._triangulation else Mesh(self._model.mesh)

    @classmethod
    def _of(cls, model: Model, mesh: Mesh) -> "Flow":
        flow = cls.__new__(cls)
        flow._model = model
        flow._mesh = mesh
        return flow

    def __getstate__(self) -> dict[str, Any]:
        data = mapped(given(self._model), labelled)
        named = {"controls": cloned(self._model.controls.given), "tables": self._model.reader.tables}
        return {"_mesh": self._mesh, "_given": data | named}

    @cached_property
    def _model(self) -> Model:
        """An unpickled flow makes it when it is first used, since its data may be incomplete until all is loaded."""
        return Model(self._mesh._triangulation, *vars(self)["_given"].values())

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
    def properties(self) -> dict[str, Any]:
        """The fluid's properties in SI units by their keys, such as "density", with its material's filled in."""
        return dict(self._model.reader.properties.values)

    @property
    def boundaries(self) -> dict[str, Wall | Outflow]:
        """The conditions that were given, by the boundary's name."""
        return dict(self._model.boundaries)

    @property
    def regions(self) -> dict[str, Region]:
        """The properties that were given, by the region's name."""
        return dict(self._model.materials.regions)

    @property
    def scalars(self) -> dict[str, Scalar]:
        """The scalars other than the temperature, by name."""
        return dict(self._model.reader.scalars)

    @property
    def controls(self) -> dict[str, Any]:
        """The first values of the controls, by name."""
        return dict(self._model.controls.given)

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
        refuse_transforms()
        starts: dict[str, Any] = {"velocity": velocity, "pressure": pressure, "temperature": temperature}
        for name, data in (scalars or {}).items():
            if name not in self.scalars:
                raise unknown("scalar", name, self.scalars)
            starts[name] = data
        starts = {name: data._function if isinstance(data, Field) else data for name, data in starts.items()}
        refuse_forward_mode("the start", [time, *starts.values()])
        return State(self, initial_solution(self._model, starts, noise=noise, seed=seed, time=time))


class State:
    """The fields of a flow at one time. Get one from `Flow.state`, `solve_steady` or a `Simulation`.

    It is a copy. Later steps do not change it, and its results are for the flow's data as they were when it was made.

    Examples:
        >>> state = bq.solve_steady(cavity)
        >>> state.flow is cavity, tuple(state.velocity.values.shape)
        (True, (289, 2))
    """

    def __init__(self, flow: Flow, solution: Solution, frozen: FrozenData | None = None) -> None:
        self._flow = flow
        self._time = solution.time
        self._found = solution
        self._frozen = frozen or frozen_now(solution.model)

    def __repr__(self) -> str:
        return f"State(time={self.time:g}, {self.flow.unknowns:,} unknowns)"

    @property
    def flow(self) -> Flow:
        """The flow that it belongs to."""
        return self._flow

    @property
    def time(self) -> float:
        """Its time. A steady state has that of its start, by default 0."""
        return self._time

    @property
    def velocity(self) -> Field:
        """The velocity."""
        return self._fields["velocity"]

    @property
    def pressure(self) -> Field | None:
        """The pressure: in pascals for a fluid in SI units, and else over the density.

        It has the mean zero in a closed domain. It is None in a start that was given none.
        """
        return self._fields.get("pressure")

    @property
    def temperature(self) -> Field | None:
        """The temperature, or None if the flow is isothermal."""
        return self._fields.get("temperature")

    @property
    def scalars(self) -> dict[str, Field]:
        """The other scalars, by name."""
        return {name: self._fields[name] for name in self.flow.scalars}

    @property
    def controls(self) -> dict[str, Tensor]:
        """The values that the flow's controls had, by name."""
        held = self._frozen.controls
        return {name: each.clone() for name, each in held.tensors.items()} if held else {}

    @cached_property
    def _fields(self) -> dict[str, Field]:
        return {name: Field(function) for name, function in self._found.fields.items()}

    @property
    def _is_edited(self) -> bool:
        return any(field._is_edited for field in self._fields.values())

    @property
    def _start(self) -> Solution:
        """What a solver takes, which reads the flow's present data. A solver's residuals do not fit edited fields."""
        if not self._is_edited:
            return self._found
        return Solution(self._flow._model, self.time, {name: each._function for name, each in self._fields.items()})

    @property
    def _solution(self) -> Solution:
        """What results are taken from."""
        if not (self._frozen.copies or self._frozen.controls):
            return self._start
        return replace(self._start, frozen=self._frozen) if self._is_edited else self._kept

    @cached_property
    def _kept(self) -> Solution:
        return replace(self._found, frozen=self._frozen)

    def _unchanging(self, walk: Walk) -> "State":
        """For the copy of a function that reads it."""
        walk.holds_states = True
        other = State(self._flow, self._found, self._frozen.without_states())
        other._fields = self._fields
        return other

    def __getstate__(self) -> dict[str, Any]:
        solution = self._start
        model = solution.model
        owners = {each.space: name for name, each in model.equations.items()}
        saved = {each.name: getattr(solution, each.name) for each in fields(Solution)}
        saved = cloned({name: value for name, value in saved.items() if name not in ("model", "fields", "basis_at")})
        copies = {key: packed(data, self._frozen.copy_of(data)) for key, data in foreign_data(model).items()}
        spaces = {name: owners[function.space] for name, function in solution.fields.items()}
        values = {name: (function.coefficients, function.support) for name, function in solution.fields.items()}
        kept = {"_flow": self._flow, "_time": self.time, "_saved_controls": cloned(self.controls)}
        return kept | {"_saved": (saved, spaces, cloned(values), copies)}

    # An unpickled state makes the next two when they are first used, as its flow does its model.

    @cached_property
    def _found(self) -> Solution:
        saved, spaces, values, _ = vars(self)["_saved"]
        model = self._flow._model
        functions = {name: Function(model.equations[spaces[name]].space, *values[name]) for name in values}
        return Solution(model, fields=functions, **saved)

    @cached_property
    def _frozen(self) -> FrozenData:
        copies = vars(self)["_saved"][-1]
        data = foreign_data(self._flow._model)
        kept = {id(data[key]): Copy(unpacked(each)) for key, each in copies.items() if each is not None}
        controls = vars(self).get("_saved_controls")
        return FrozenData(kept, controls=ControlValues(self._flow._model.controls, controls) if controls else None)


class FlowFamily:
    """A user's `flow_at`, as the solvers take it: it gives a model for a value of the parameter."""

    def __init__(self, flow_at: Callable[[float], Flow]) -> None:
        self._flow_at = flow_at
        self._meshes: WeakKeyDictionary[Model, Mesh] = WeakKeyDictionary()

    def model_at(self, value: float) -> Model:
        flow = self._flow_at(value)
        if not isinstance(flow, Flow):
            raise InputError(f"flow_at must return a Flow, not {type(flow).__name__}")
        self._meshes[flow._model] = flow.mesh
        return flow._model

    def flow_of(self, model: Model) -> Flow:
        return Flow._of(model, self._meshes[model])


def solution_of(start: State | None) -> Solution | None:
    """What the solvers take in the place of an optional starting state."""
    if start is not None and not isinstance(start, State):
        raise InputError(f"the start must be a State, as from flow.state(), not {start!r}")
    refuse_transforms()
    return None if start is None else start._start
