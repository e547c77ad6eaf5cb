"""Terms: the integrals that an equation's weak form is the sum of. docs/architecture.md shows how to add one."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.basis import BasisAt, Integrand, basis_at, total
from torchfem_bq.fem.quadrature import Quadrature
from torchfem_bq.fem.space import Space
from torchfem_bq.flow.coupling import Coupling
from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.form import Form, Part
from torchfem_bq.flow.tangent import tangent
from torchfem_bq.flow.variables import GEOMETRY

# The reaction is the residual at the boundary nodes, from which forces and heat flows are found. An "equation" term
# counts in the equation and in the reaction. A "wall" term stands for what a wall does to the fluid, such as friction,
# so the reaction leaves it out. A "reaction" term touches only constrained nodes, and matters for the reaction alone.
Role = Literal["equation", "wall", "reaction"]


class Term:
    """An integral over `points` in the residual of the `equation` with that name.

    The defaults of the attributes are safe: a term that declares nothing is right in every solver, or is refused.

    Attributes:
        neighbours: On facets between cells, the same points seen from the other side.
        role: How it counts in the reaction.
        pointwise: Whether its integrand at a point depends on the fields at that point alone.
        conserving: Whether it only moves its quantity about, as diffusion does. Any other term counts in the budgets
            and the heat flows, can hold what the steady equations would leave open, and is balanced in a manufactured
            solution.
        constant: Whether it is independent of all fields, so that it need be integrated only once for each time.
        hydrostatic: Whether it is a body force that the pressure beyond an outflow balances.
        target: The value that it pulls a scalar toward, if there is one. It counts as a wall's value does, in the
            bounds of the scalar and in its background.
        in_projection: Whether the pressure correction accounts for it by itself, as for the pressure gradient.
        implicit_only: Whether it serves to stabilise implicit convection, so that an explicit step gives it no data.
        nonlinear: Whether it is a scalar's term that is linearised about `old`, so that a step must iterate on it.
        rough_in_time: Whether it makes the fields ripple in time, as a front does that moves from point to point.
        reaches_far: Whether it reads `untracked` fields, so that an assembled Jacobian must add its `coupling`.
    """

    neighbours: Quadrature | None = None
    role: Role = "equation"
    pointwise = True
    conserving = False
    constant = False
    hydrostatic = False
    target: Coefficient | None = None
    in_projection = False
    implicit_only = False
    nonlinear = False
    rough_in_time = False
    reaches_far = False

    def __init__(self, equation: str, points: Quadrature) -> None:
        self.equation = equation
        self.points = points

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand | Tensor:
        """What multiplies the test function. A term that is not pointwise may give its local integrals instead.

        It must be linear in `new`, or affine. Holding `old` fixed gives a paper's fixed-point map, and letting it
        follow `new` gives Newton's method.
        """
        raise NotImplementedError

    def evaluated(self, fields: FieldValues) -> Integrand | Tensor:
        """Its integrand for known fields, which a run asks for in every step."""
        return self.integrand(fields, fields)

    def sink(self, fields: FieldValues) -> Tensor:
        """The density that it takes from known fields, for a term that has no gradient of the test function."""
        integrand = self.integrand(fields, fields)
        assert isinstance(integrand, Integrand) and integrand.grad is None
        return integrand.value

    def coupling(self, old: FieldValues) -> Coupling | None:
        """Its derivative by its own unknown at other points. A `SplitTerm`'s parts take those values from `old`."""
        return None

    def lagged_coupling(self, old: FieldValues) -> Coupling | None:
        """The part of that which is implicit in a step, and in a fixed-point map."""
        return self.coupling(old)

    def step_data(self, forecast: FieldValues) -> dict[str, Tensor]:
        """Numbers that stay fixed for one time step, from the extrapolated fields. See `FieldValues.step_data`."""
        return {}

    def buoyancy(self, fields: FieldValues) -> dict[str, Tensor]:
        """By scalar, the force that a unit more of it causes. On a wall, the traction of a unit of its gradient."""
        return {}

    def roughness(self, fields: FieldValues) -> dict[str, Tensor]:
        """By field, about the relative size of the ripples that it causes if it is `rough_in_time`, from 0 to 1."""
        return {}

    def doubt(self, fields: FieldValues) -> str | None:
        """A notice, if a result's fields are outside of what it can model."""
        return None

    @property
    def scalars_read(self) -> set[str]:
        """The scalars that its data depend on."""
        return {each.field for data in self.data for each in data.meanings.values()} - {"velocity", GEOMETRY}

    @property
    def own_reads(self) -> set[bool]:
        """How its data depend on its own unknown: True for the gradient, and False for the value."""
        return {each.sloping for data in self.data for each in data.meanings.values() if each.field == self.equation}

    @property
    def on_cells(self) -> bool:
        return self.points.cells is None

    @property
    def data(self) -> list[Coefficient]:
        """The coefficients among its attributes. An adaptive step follows those that change in time."""
        return [value for value in vars(self).values() if isinstance(value, Coefficient)]


@dataclass(eq=False)
class CoupledTerm(Term):
    """A conserving term that is given by a function for its integrand. Only coupled solvers can take it."""

    equation: str
    points: Quadrature
    function: Callable[[FieldValues, FieldValues], Integrand | Tensor]
    neighbours: Quadrature | None = None
    role: Role = "equation"
    pointwise: bool = True
    in_projection: bool = False

    conserving = True

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand | Tensor:
        return self.function(new, old)


class SplitTerm(Term):
    """A term that every time scheme can take, and that the fused kernels are written from.

    Its `parts` are pointwise functions of its equation's unknown, as `flow.form` describes them. Their linear part is
    implicit, and their coefficients come from the old fields.

    Attributes:
        convective: Whether the explicit scheme takes it at the extrapolated fields, under its CFL limit. Of any other
            term, the symmetric part is implicit there too.
        joins_cells: Whether its form may be added to that on all of its equation's cells, though it has other `points`.
    """

    convective = False
    joins_cells = False

    def parts(self, old: FieldValues) -> Iterable[Part]:
        """Each is a pointwise function, and then its coefficients."""
        return ()

    def local_load(self, old: FieldValues) -> Tensor | None:
        """A right-hand side that is not pointwise, as integrals against each cell's basis functions."""
        return None

    def stabiliser(self, old: FieldValues) -> Iterable[Part]:
        """Parts that vanish for the old field. A step adds them, so that a stiff law in the unknown is implicit."""
        return tangent(self.form, old, self.equation, reads) if (reads := self.own_reads) else ()

    def form(self, old: FieldValues) -> Form:
        return self.form_of(self.parts(old), old)

    def form_of(self, parts: Iterable[Part], old: FieldValues) -> Form:
        components = old.points.mesh.directions if self.equation == "velocity" else 1
        return Form(old.points, components, tuple(parts))

    def evaluated(self, fields: FieldValues) -> Integrand | Tensor:
        if self.nonlinear or not self.pointwise or (form := self.form(fields)).sloping or not form:
            return super().evaluated(fields)
        return Integrand(form.density(fields[self.equation].value))

    def response(self, old: FieldValues) -> Form:
        """The linear form by which it answers a change in its unknown."""
        return self.form(old).linear

    def integrand(self, new: FieldValues, old: FieldValues) -> Integrand | Tensor:
        form = self.form(old)
        if new is not old and self.own_reads:  # A fixed-point map would diverge with a stiff law lagged.
            form = form + self.form_of(self.stabiliser(old), old)
        integrand = form(None if self.constant else new[self.equation])
        if (load := self.local_load(old)) is None:
            return integrand
        return new[self.equation].basis.local_integrals(integrand) - load if form else -load


class SourceTerm(SplitTerm):
    """A right-hand side. Its parts read no trial function, though its laws may read the old one."""

    def response(self, old: FieldValues) -> Form:
        return self.form_of(self.stabiliser(old), old).linear


class DiffusiveFlux(SplitTerm):
    """A share of its equation's diffusive flux: parts that are linear in the gradient, and return one.

    Interior penalties, the flows through walls and the Nusselt numbers all ask `TransportEquation.flux`, which is the
    sum of these terms. So its `parts` must work at any points.

    Attributes:
        modelled: Whether it stands for eddies, which do not reach a wall.
    """

    conserving = True
    modelled = False


def grouped(terms: Iterable[Term], key: Callable[[Term], Any] = lambda term: None) -> list[list[Term]]:
    """The terms that share their points and their `key`, so that their integrands can be added before integrating."""
    groups = defaultdict(list)
    for term in terms:
        groups[term.points, term.neighbours, key(term)].append(term)
    return list(groups.values())


def integrated(
    space: Space, integrands: Iterable[tuple[Quadrature, Integrand | Tensor | None]], basis_at: BasisAt = basis_at
) -> Tensor | float:
    """The sum of integrands against every basis function of a space, (components, dofs), or 0 if there are none."""
    at_points: dict[Quadrature, list[Integrand]] = defaultdict(list)
    local: dict[Quadrature, list[Tensor]] = {}
    for points, integrand in integrands:
        if isinstance(integrand, Tensor):
            local.setdefault(points, []).append(integrand)
        elif integrand and any(part is not None for part in integrand):
            local.setdefault(points, [])
            at_points[points] = [total([*at_points[points], integrand])]  # They are too large to keep one by one.
    bases = [basis_at(space, points) for points in local]
    integrals = [
        basis.integrate(basis.local_total([*at_points[basis.points], *local[basis.points]])) for basis in bases
    ]
    return sum(integrals[1:], integrals[0]) if integrals else 0.0


def integrated_terms(space: Space, terms: Iterable[Term], fields: FieldValues) -> Tensor | float:
    """The same for the integrands of some terms, each with the known `fields` at its own points."""
    places = [(term, fields.on_points(term.points)) for term in terms]
    return integrated(space, [(term.points, term.integrand(here, here)) for term, here in places])
