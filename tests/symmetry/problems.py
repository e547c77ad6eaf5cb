"""Small problems drawn from a seed, which can be stated in any frame and are read in the plain one."""

import inspect
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

import torchfem_bq as bq
from symmetry.features import FEATURES, LAYOUTS, PERIODIC, SPEED, TABLES
from symmetry.frames import Frame
from torchfem_bq.expressions.formula import Formula

METHODS = {"taylor-hood": bq.TaylorHood, "mini": bq.Mini, "hdiv": bq.Hdiv, "dg": bq.DG}
PROBES = np.array([[0.13, 0.21, 0.43], [0.52, 0.17, 0.61], [0.87, 0.29, 0.22], [0.24, 0.78, 0.57], [0.74, 0.86, 0.36]])
_VARIABLES = ("x", "y", "z", "t", "T", "dye", "h", "speed", "strain_rate", "flow_rate", "s")


@dataclass(frozen=True)
class Recipe:
    """`scheme` is a time scheme or "steady". Without a `step`, error control sets it. A is the `amplitude`."""

    layout: str
    features: tuple = ()
    cell_type: str = "quadrilateral"
    cells: tuple = (3, 3)
    method: str = "taylor-hood"
    degree: int = 2
    scheme: str = "auto"
    step: float | None = 0.02
    end: float = 0.1
    single: bool = False
    kernels: str = "torch"
    amplitude: float = 0.2
    viscosity: float = 0.05

    @property
    def can_split(self):
        return self.method == "taylor-hood" and "creeping" not in self.features

    @property
    def can_be_explicit(self):
        return self.can_split and self.cell_type in ("quadrilateral", "hexahedron") and "melting" not in self.features


def drawn_recipe(random):
    layout = str(random.choice(list(LAYOUTS)))
    dim = 3 if layout != "ring" and random.random() < 0.2 else 2
    methods = {"ring": ["mini"], "channel": ["mini", "hdiv"], "chimney": ["mini", "hdiv"]}.get(
        layout, list(METHODS)[1:]
    )
    method = str(random.choice(methods)) if random.random() < 0.25 else "taylor-hood"
    simplex = method != "taylor-hood" or random.random() < 0.35
    degrees = {"taylor-hood": [2, 3, 4] if simplex else [2, 3, 4, 5, 6], "mini": [1]}.get(method, [1, 2])
    suited = [name for name, each in FEATURES.items() if layout in each.layouts and method in each.methods]
    recipe = Recipe(
        layout,
        tuple(sorted(map(str, random.choice(suited, random.integers(1, 5), replace=False)))),
        [["quadrilateral", "triangle"], ["hexahedron", "tetrahedron"]][dim - 2][simplex],
        (8, 2) if layout == "ring" else [(3, 3), (3, 2, 3)][dim - 2],
        method,
        int(random.choice(degrees if dim == 2 else degrees[: 1 if simplex else 3])),
        single=bool(random.random() < 0.25),
        kernels=str(random.choice(["torch", "fused"])),
    )
    schemes = ["auto", "coupled"] + ["steady"] * (layout in ("cavity", "channel", "chimney"))
    schemes += ["pressure-correction"] * recipe.can_split + ["explicit"] * (2 * recipe.can_be_explicit)
    return replace(recipe, scheme=str(random.choice(schemes)), step=None if random.random() < 0.3 else 0.02)


def drawn_wave(random):
    """A wave that the mesh resolves, so that a stream which carries it along changes next to nothing."""
    layout = str(random.choice(["sea", "layer"]))
    suited = [name for name, each in FEATURES.items() if layout in each.layouts and each.galilean]
    simplex = random.random() < 0.3
    degree = int(random.choice([3, 4] if simplex else [2, 3, 4, 5, 6]))
    recipe = Recipe(
        layout,
        tuple(sorted(map(str, random.choice(suited, random.integers(1, 3), replace=False)))),
        "triangle" if simplex else "quadrilateral",
        (-(-30 // degree), -(-12 // degree)),
        degree=degree,
        step=None,
        end=0.5,
        amplitude=float(random.choice([1e-4, 1e-2, 0.1])),
        viscosity=0.02,
        kernels="fused",
    )
    schemes = ["auto", "coupled", "pressure-correction"] + ["explicit"] * recipe.can_be_explicit
    return replace(recipe, scheme=str(random.choice(schemes)))


class Problem:
    """A recipe in a frame. Layouts and features fill in its tables. The `strength` may be a tensor."""

    def __init__(self, recipe, frame=None, strength=1.0):
        self.recipe = recipe
        is_si = any(FEATURES[name].si for name in recipe.features)
        frame = frame or Frame()
        self.frame = frame = frame.in_si_units() if is_si else frame
        self.dim = len(recipe.cells)
        self._strength = strength
        periodic = [axis for axis in "xyz"[: self.dim] if axis in PERIODIC.get(recipe.layout, "")]
        box = bq.box(list(recipe.cells), cell_type=recipe.cell_type, periodic=periodic)
        # In 3D the box has its floor at z = 0, where the plain frame has it at Y = 0.
        box = box.mapped(["x", "z", "y"], order=1) if self.dim == 3 else box
        diffusivity = self.number("NU", length=2, time=-1)
        self.fluid = {"viscosity": diffusivity, "diffusivity": diffusivity, "reference_temperature": frame.zero}
        self.fluid |= {"density": frame.mass, "specific_heat": frame.heat / frame.mass} if is_si else {}
        sides = [("x", "left right"), ("y", "front back"), ("z", "bottom top")][:: 4 - self.dim]
        names = [names for (_, names), axis in zip(sides, "xyz") if axis not in periodic]
        self.walls = {name: {} for pair in names for name in pair.split()}
        self.start = {"velocity": [0, 0], "temperature": "0.5 - Y + A*cos(pi*X)*sin(pi*Y)"}
        self.method = {} if recipe.method == "mini" else {"degree": recipe.degree}
        self.regions = {}
        self.plates = {}
        self.inner = {}
        self.scalars = {}
        LAYOUTS[recipe.layout](self)
        for name in recipe.features:
            FEATURES[name].add(self)
        self.mesh = self._placed(box)

    def number(self, plain, constant=False, **powers):
        """A formula of the plain frame as data in this one. Its unit has these `powers`."""
        text = f"{self.frame.unit(**powers)!r}*({self._in_frame(plain)})"
        return self.with_strength(text, constant)

    def temperature(self, plain):
        return self.with_strength(f"{self.frame.zero!r} + {self.frame.degree!r}*({self._in_frame(plain)})")

    def vector(self, plain, **powers):
        rows = self.frame.matrix(self.dim).tolist()
        sums = [" + ".join(f"{entry!r}*({part})" for entry, part in zip(row, plain) if part != 0) for row in rows]
        return [self.number(each or 0, **powers) for each in sums]

    def velocity(self, plain):
        return self.vector([f"{plain[0]} + {self.frame.stream!r}", *plain[1:]], **SPEED)

    def spin(self, plain):
        """An angular velocity about Z. A mirror reverses it."""
        signed = f"{np.linalg.det(self.frame.matrix(self.dim)):.0f}*({plain})"
        return self.vector([0, 0, signed], time=-1) if self.dim == 3 else self.number(signed, time=-1)

    def with_strength(self, text, constant=False):
        """The formula with the strength for s: as text, or as a function if that is a tensor."""
        if not (isinstance(self._strength, torch.Tensor) and re.search(r"\bs\b", text)):
            text = re.sub(
                r"\bs\b",
                f"({float(self._strength.detach() if torch.is_tensor(self._strength) else self._strength)!r})",
                text,
            )
            return float(Formula(text, ())()) if constant else text
        formula = Formula(text, _VARIABLES, tables=TABLES)
        if constant:
            return formula(s=self._strength)

        def function(**variables):
            return formula(s=self._strength, **variables)

        names = sorted(formula.variables - {"s"})
        function.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        )
        return function

    def flow(self):
        def condition(data):
            given = {key: value for key, value in data.items() if value != "outflow"}
            return bq.Wall(**given) if len(given) == len(data) else bq.Outflow(**given)

        walls = self.walls | {name: self.inner.get(name, {}) for name in self.plates}
        return bq.Flow(
            self.mesh,
            bq.Fluid(**self.fluid),
            {name: condition(data) for name, data in walls.items()},
            METHODS[self.recipe.method](**self.method),
            regions={name: bq.Region(**data) for name, (_, data) in self.regions.items()},
            scalars={name: bq.Scalar(**data) for name, data in self.scalars.items()},
            tables=TABLES,
        )

    def first_state(self, flow):
        scalars = {name: self.number(self.start[name], trace=1) for name in self.scalars}
        velocity = self.velocity(self.start["velocity"])
        return flow.state(velocity=velocity, temperature=self.temperature(self.start["temperature"]), scalars=scalars)

    def solved(self, start=None):
        """The last state. A run may be given its `start`."""
        recipe = self.recipe
        start = start or self.first_state(self.flow())
        if recipe.scheme == "steady":
            return bq.solve_steady(start.flow, start, **({} if recipe.single else {"tolerance": 1e-10}))
        options = {"scheme": recipe.scheme, "kernels": recipe.kernels}
        if recipe.step:
            options |= {"step": recipe.step * self.frame.time} | ({} if recipe.single else {"tolerance": 1e-11})
        return bq.Simulation(start.flow, start, **options).run(start.time + recipe.end * self.frame.time)

    def result(self):
        """The readings of the last state, and the notices on the way without their numbers."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bq.Notice)
            readings = self.readings(self.solved())
        notices = {str(each.message) for each in caught if each.category is bq.Notice}
        return readings, {re.sub(r"-?\d+([.,]\d+)*(e[-+]?\d+)?", "#", text) for text in notices}

    def readings(self, state):
        """The fields at some points and what passes the walls, by name, in the plain frame."""
        frame = self.frame
        plain = self._bent(PROBES[:, : self.dim])
        moved = frame.stream * state.time / frame.time
        plain[:, 0] -= np.floor(plain[:, 0] + moved) if moved else 0
        points = frame.points(plain, state.time / frame.time)
        turn = torch.tensor(frame.matrix(self.dim))
        stream = frame.stream * torch.eye(self.dim)[0]
        area = frame.unit(length=self.dim - 1)
        readings = {
            "velocity": state.velocity(points).double() @ turn / frame.unit(**SPEED) - stream,
            "temperature": (state.temperature(points).double() - frame.zero) / frame.degree,
            "pressure": state.pressure(points).double() / frame.unit(mass=1, length=2, time=-2),
        }
        readings |= {name: field(points).double() / frame.trace for name, field in state.scalars.items()}
        if names := [*self.walls, *self.plates]:
            heat = torch.stack([bq.heat_flow(state, name) for name in names]).double()
            forces = torch.stack([bq.force(state, name) for name in names]).double()
            readings["heat flow"] = heat / (area * frame.unit(heat=1, degree=1, **SPEED))
            readings["force"] = forces @ turn / (area * frame.unit(mass=1, length=2, time=-2))
        return readings

    def _in_frame(self, plain):
        numbers = {"A": self.recipe.amplitude, "NU": self.recipe.viscosity}
        return self.frame.formula(re.sub(r"\b(A|NU)\b", lambda word: repr(numbers[word[0]]), str(plain)), self.dim)

    def _bent(self, points):
        if self.recipe.layout != "ring":
            return points.copy()
        angles = 2 * np.pi * points[:, 0]
        return (1 + points[:, 1:]) * np.column_stack([np.cos(angles), np.sin(angles)])

    def _placed(self, mesh):
        for name, (where, _) in self.regions.items():
            mesh = mesh.with_region(name, where.lower())
        for name, where in self.plates.items():
            mesh = mesh.with_boundary(name, where.lower(), inside=True)
        order = 1
        if self.recipe.layout == "ring":
            order = max(self.recipe.degree, 2)
            mesh = mesh.mapped(["(1 + y)*cos(2*pi*x)", "(1 + y)*sin(2*pi*x)"], order=order)
        mesh = mesh.mapped(self.frame.mapping(self.dim), order=order)
        return mesh.to(dtype=torch.float32) if self.recipe.single else mesh
