"""A block-triangular preconditioner for the equations of all fields, on the fused kernels."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import stack
from torchfem_bq.fem.basis import Integrand
from torchfem_bq.fem.operator import Operator
from torchfem_bq.flow import forms
from torchfem_bq.flow.boundaries.openings import opening_velocities
from torchfem_bq.flow.equation import TransportEquation
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form
from torchfem_bq.flow.nonlinear_sources import RATE, Storage
from torchfem_bq.flow.term import SplitTerm
from torchfem_bq.kernels.choice import Kernels
from torchfem_bq.linalg.direct import Factor
from torchfem_bq.linalg.krylov import Map
from torchfem_bq.solvers.steady.aggregates import Aggregates
from torchfem_bq.solvers.steady.cells import CellScales
from torchfem_bq.solvers.steady.cycle import Cycle, Wind
from torchfem_bq.solvers.steady.jacobian import Jacobian
from torchfem_bq.solvers.steady.schur import SchurComplement
from torchfem_bq.solvers.steady.system import Block, System


class BlockPreconditioner:
    """It finds the pressure and the scalars, and then the velocity that these drive. Its transpose goes backward.

    Any other field, such as the pressure beyond an outflow, lives on some facets. Its own matrix is factorised.

    Attributes:
        is_coupled: Whether the next update should put `Aggregates` before the blocks, which doubles the cost.
        dtype: The precision that it works in.
        diagonal: For each unknown of the block, about the sum of the magnitudes in its own field's row.
    """

    def __init__(self, system: System, block: Block) -> None:
        model = system.model
        self._block = block
        self._kernels = kernels = Kernels(model.momentum, "auto")
        self.dtype = kernels.fast
        equations = [each for each in model.transported if each.name in block]
        self._cycles = {each.name: Cycle(model, each.basis, each.constraints, kernels) for each in equations}
        self._schur = SchurComplement(model, kernels) if "pressure" in block else None
        self.is_coupled = False
        self._aggregates: Aggregates | None = None
        self._others: dict[str, Map] = {}

    def update(self, system: System, y: Tensor, transposed: bool, coarse: bool) -> None:
        """Take the operators at `y`. Unless `coarse`, the matrices on the vertices stay as they are."""
        model = system.model
        self._system = system
        self._transposed = transposed
        fields_on = system.shared_values(system.functions(y))
        fields = fields_on(model.quadrature, None)
        mean, rate = (each.to(self.dtype) for each in model.cached(CellScales).crossing(fields))
        passing = opening_velocities(model, fields)
        wind = Wind(mean, rate, {here.points: (velocity * here.points.normal).sum(0) for here, velocity in passing})
        winds = {each.name: wind.times(each.evolves) for each in model.transported}
        for equation in (each for each in model.transported if each.name in self._block):
            parts = [form.transposed if transposed else form for form in _own_forms(system, equation, fields_on)]
            cycle = self._cycles[equation.name]
            cycle.update(parts, winds[equation.name].times(-1 if transposed else 1))
            if coarse:
                cycle.assemble()
        if coarse and self.is_coupled and self._schur:
            free = system.unknowns["pressure"].index >= 0
            self._aggregates = self._aggregates or Aggregates(model, self._cycles, free, self.dtype)
            self._aggregates.update(fields, winds["velocity"], transposed)
        for name, cycle in self._cycles.items() if coarse else ():
            cycle.build_multigrid(self._damping(cycle, winds[name]))
        diagonals = {name: cycle.diagonal for name, cycle in self._cycles.items()}
        if self._schur:
            velocity = self._cycles["velocity"]
            damping = self._damping(velocity, winds["velocity"])
            self._schur.update(velocity, winds["velocity"], damping, transposed, coarse)
            diagonals["pressure"] = self._schur.diagonal
            self._forces = self._force_operators(fields)
        for name in (name for name in self._block if name not in diagonals):
            self._others[name], diagonals[name] = _factorised(system, name, y, transposed)
        self.diagonal = torch.cat([system.at_unknowns(name, diagonals[name]).to(self.dtype) for name in self._block])

    def __call__(self, rhs: Tensor, jacobian: Map) -> Tensor:
        """The `jacobian` gives what is left of `rhs` after some stages."""
        if not self._aggregates:
            return self._by_blocks(rhs, jacobian)
        first = self._vector(self._aggregates(self._fields(rhs)))
        return first + self._by_blocks(rhs - jacobian(first), jacobian)

    def _damping(self, cycle: Cycle, wind: Wind) -> Tensor:
        """A mass that keeps the blocks off the scales which the aggregates take. Blocks would overshoot there."""
        cells = self._system.model.cached(CellScales)
        if not self._aggregates:
            return torch.zeros_like(wind.rate)
        width = self._system.model.method.degree * self._aggregates.width
        rate = 0.4 * wind.rate / width + 1.6 * cycle.diffusivity / (width * cells.spacing) ** 2
        return (rate * cells.fluid).to(self.dtype)

    def _by_blocks(self, rhs: Tensor, jacobian: Map) -> Tensor:
        loads = self._fields(rhs)
        if not self._schur:
            return self._vector({name: cycle(loads[name]) for name, cycle in self._cycles.items()})
        driving: dict[str, Map] = {**self._cycles, "pressure": lambda load: -self._schur(load)}  # type: ignore[misc]
        velocity = driving.pop("velocity")
        found = {}
        if self._transposed:
            found["velocity"] = velocity(loads["velocity"])
            for name, force in self._forces.items():
                loads[name] = loads[name] + force(found["velocity"])
        else:
            found = {name: solve(loads[name]) for name, solve in driving.items()}
        if self._others:
            left = self._fields(rhs - jacobian(self._vector(found)))
            found |= {name: solve(left[name]) for name, solve in self._others.items()}
            loads = self._fields(rhs - jacobian(self._vector(found)))
        elif not self._transposed:
            loads["velocity"] = sum((force(found[name]) for name, force in self._forces.items()), loads["velocity"])
        last = driving if self._transposed else {"velocity": velocity}
        return self._vector(found | {name: solve(loads[name]) for name, solve in last.items()})

    def _force_operators(self, fields: FieldValues) -> dict[str, Operator]:
        """From the pressure and from each buoyant scalar to its force on the fluid, or the transposes."""
        model = self._system.model
        dim = model.mesh.dim
        parts: dict[str, Any] = {"pressure": (forms.divergence if self._transposed else forms.PRESSURE_LOADS[dim],)}
        for name, force in model.momentum.buoyancies(fields).items():
            if name in self._block:
                parts[name] = _work if self._transposed else forms.mass, force
        operators = {}
        for name, part in parts.items():
            sides = [(model.equations[name].space, 1), (model.momentum.space, dim)]
            trial, test = reversed(sides) if self._transposed else sides
            form = Form(model.quadrature, trial[1], (part,))
            operators[name] = self._kernels.operator(form, self.dtype, trial[0], test, packed=True)
        return operators

    def _fields(self, vector: Tensor) -> dict[str, Tensor]:
        unknowns = self._system.unknowns
        pieces = vector.split([unknowns[name].count for name in self._block])
        return {name: unknowns[name].expand(piece).to(self.dtype) for name, piece in zip(self._block, pieces)}

    def _vector(self, fields: Mapping[str, Tensor]) -> Tensor:
        """It has zeros for the fields that are not given."""
        unknowns = self._system.unknowns
        pieces = [
            unknowns[name].restrict(fields[name]) if name in fields else self.diagonal.new_zeros(unknowns[name].count)
            for name in self._block
        ]
        return torch.cat([piece.to(self.dtype) for piece in pieces])


def _own_forms(system: System, equation: TransportEquation, fields_on: Callable[..., FieldValues]) -> list[Form]:
    """How an equation's terms answer a change in its unknown, as in a time step. The first form is on its cells.

    Couplings that reach far are left to GMRES. They are weak, or of a low rank.
    """
    cells = equation.basis.points
    contacts: list[Form] = []
    sums = {cells: Form(cells, equation.components)}
    for term in system.terms:
        if term.equation != equation.name or term.role == "reaction" or not isinstance(term, SplitTerm):
            continue
        fields = fields_on(term.points, term.neighbours)
        if isinstance(term, Storage) and RATE not in fields.step_data:
            continue
        if form := (term.form(fields) + term.form_of(term.stabiliser(fields), fields)).linear:
            points = cells if term.joins_cells else term.points
            sums[points] = sums[points] + form if points in sums else replace(form, points=points)
        if not term.reaches_far and (coupling := term.coupling(fields)):
            contacts.append(coupling)
    return [*sums.values(), *contacts]


def _work(u: Any, force: Any) -> Integrand:
    return Integrand(stack([(u.value * force).sum(0)]))


def _factorised(system: System, name: str, y: Tensor, transposed: bool) -> tuple[Map, Tensor]:
    """The inverse of a scalar field's own block, which every rank factorises whole, and the block's diagonal."""
    unknowns = system.unknowns[name]
    nodes = (unknowns.index[0] >= 0).nonzero()[:, 0]
    index_map = unknowns.space.index_map.among(nodes)
    matrix = index_map.assembled(Jacobian(system, [name])(y))
    matrix = matrix.T.tocsr() if transposed else matrix
    matrix.sort_indices()
    factor = Factor(matrix, pivoting=True)
    solve = index_map.repeated(lambda load: factor(load.cpu()).to(load))
    diagonal = y.new_tensor(abs(matrix).sum(1))[index_map.ids]
    return lambda load: unknowns.expand(solve(unknowns.restrict(load))), unknowns.expand(diagonal)
