"""A weak form as a sum of pointwise functions, and the forms that follow from it.

Such a function takes the trial function `u` and some coefficients, and returns an `Integrand`. It must be affine in
`u.value` and `u.grad`. It may index, sum and swap leading axes, and use `codegen.arithmetic`. So on tensors it is the
operator in torch, and on a kernel's values it writes its part of the fused kernel.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchfem_bq.codegen.arithmetic import Linear, stack
from torchfem_bq.codegen.pointwise import plain_sum, pointwise
from torchfem_bq.fem.basis import Integrand, negated, total
from torchfem_bq.fem.projection import Fluctuation
from torchfem_bq.fem.quadrature import Points
from torchfem_bq.flow import forms

Function = Callable[..., Integrand]
Part = tuple[Any, ...]  # a function, and then its coefficients: numbers, or tensors that end in (points, cells)
_PLAIN = {0: 0, 1: 1}


class Lps(NamedTuple):
    """The one part of a form that is not pointwise: (k(streamline . grad u), k(streamline . grad v)).

    k is the `fluctuation`. `streamline`, (dim, 1, cells), is the cell mean of the wind times the square root of tau.
    """

    streamline: Tensor
    fluctuation: Fluctuation


class Structure(NamedTuple):
    """What a function does with the trial function.

    `symmetry` is 1 if its linear part is symmetric, -1 if that is skew, and else 0.
    """

    has_linear_part: bool
    has_constant_part: bool
    reads_gradient: bool
    gives_gradient: bool
    symmetry: int


@dataclass(frozen=True, eq=False)
class Form:
    """The sum of some `parts` and `lps` at the `points`, for a field of so many `components`. It may be empty."""

    points: Any
    components: int
    parts: tuple[Part, ...] = ()
    lps: Lps | None = None

    def __bool__(self) -> bool:
        return bool(self.parts or self.lps)

    def __call__(self, u: Any) -> Integrand:
        integrand = applied(self.parts, u)
        if self.lps is None:
            return integrand
        streamline, fluctuation = self.lps
        return total([integrand, Integrand(grad=fluctuation(forms.along(streamline, u.grad))[:, None] * streamline)])

    def __add__(self, other: "Form") -> "Form":
        """Two parts with the same one of the `forms.ADDITIVE` functions become one."""
        parts = list(self.parts)
        for part in other.parts:
            places = (place for place, each in enumerate(parts) if each[0] is part[0])
            if part[0] in forms.ADDITIVE and (place := next(places, None)) is not None:
                parts[place] = part[0], plain_sum((parts[place][1], part[1]))
            else:
                parts.append(part)
        return Form(self.points, self.components, tuple(parts), self.lps or other.lps)

    def flux(self, grad: Tensor) -> Tensor:
        """What a form of diffusion makes of a gradient."""
        return self(AtPoints(None, grad)).grad

    def density(self, values: Tensor) -> Tensor:
        """What a form without gradients makes of some values, in one kernel."""
        return _density(self.parts, values)

    def with_parts(self, parts: Iterable[Part]) -> "Form":
        return Form(self.points, self.components, tuple(parts), self.lps)

    def without(self, *functions: Function) -> "Form":
        return self.with_parts(part for part in self.parts if part[0] not in functions)

    @cached_property
    def linear(self) -> "Form":
        """Its derivative, which is the left-hand side of an equation."""
        kept = [(part, structure) for part, structure in self._analysed if structure.has_linear_part]
        return self.with_parts(_changed(_linear, part) if each.has_constant_part else part for part, each in kept)

    @cached_property
    def constant(self) -> "Form":
        """Its value for u = 0, which is minus the right-hand side. It reads no trial function."""
        kept = [(part, structure) for part, structure in self._analysed if structure.has_constant_part]
        parts = (_changed(_at_zero, part, self._shape) if each.has_linear_part else part for part, each in kept)
        return Form(self.points, self.components, tuple(parts))

    @cached_property
    def transposed(self) -> "Form":
        """That of a linear form."""
        return self.with_parts(_changed(_transposed, part, self._shape, each) for part, each in self._analysed)

    @cached_property
    def symmetric(self) -> "Form":
        """The mean of a linear form and its transpose."""
        kept = [(part, structure) for part, structure in self._analysed if structure.symmetry >= 0]
        return self.with_parts(_changed(_symmetric, part, self._shape, each) for part, each in kept)

    @cached_property
    def skew(self) -> "Form":
        """Those parts of a linear form that are skew."""
        return Form(self.points, self.components, tuple(part for part, each in self._analysed if each.symmetry < 0))

    def at(self, values: Tensor) -> "Form":
        """The constant form that a linear one makes of a uniform field, (components, 1, 1)."""
        parts = (part for part in self.parts if part[0] not in forms.GRADIENT_ONLY)
        changed = ((_at_values(function, self._shape), values, *coefficients) for function, *coefficients in parts)
        return Form(self.points, self.components, tuple(changed))

    @cached_property
    def signature(self) -> tuple[Any, ...]:
        """All but the values of its coefficients: the functions, the tensors' shapes, and which numbers are 0 or 1."""
        parts = [
            (function, *[each.shape if isinstance(each, Tensor) else _PLAIN.get(each) for each in coefficients])
            for function, *coefficients in self.parts
        ]
        return tuple(parts), self.components, self.lps and self.lps.fluctuation

    def has(self, *traits: str) -> bool:
        """Whether it has LPS, or a part with any of these attributes of a `Structure`."""
        return self.lps is not None or any(getattr(each, trait) for _, each in self._analysed for trait in traits)

    @property
    def sloping(self) -> bool:
        """Whether it has gradients of the trial or the test function."""
        return self.has("reads_gradient", "gives_gradient")

    @property
    def mass(self) -> Tensor:
        """The coefficient of its isotropic mass, (points, cells) or (1, 1)."""
        return self._coefficient(forms.mass)

    @property
    def diffusivity(self) -> Tensor:
        """That of its isotropic diffusion."""
        return self._coefficient(forms.diffusion, forms.symmetric_diffusion)

    @property
    def grad_div(self) -> Tensor | float:
        """One number, or (1, cells)."""
        return next((part[1] for part in self.parts if part[0] is forms.grad_div), 0.0)

    @property
    def wind(self) -> Tensor | None:
        """That of its convection, (dim, points, cells), if it has any. A transposed form has the opposite one."""
        for (function, *coefficients), each in self._analysed:
            if function is forms.convection:
                return coefficients[0]
            if each.symmetry < 0 and function is _transposed(forms.convection, self._shape, each):
                return -coefficients[0]
        return None

    @cached_property
    def sizes(self) -> tuple[Tensor, Tensor]:
        """A mass and a diffusivity that stand for a linear form in a preconditioner: the means of its diagonal."""
        others = self.without(*forms.ADDITIVE).symmetric.parts
        if not others:
            return self.mass, self.diffusivity
        return tuple(_with_diagonal(self.mass, self.diffusivity, _shaped(self._shape), others))

    def _coefficient(self, *functions: Function) -> Tensor:
        found = next((part[1] for part in self.parts if part[0] in functions), None)
        return _zero(self.points) if found is None else found

    @property
    def _shape(self) -> tuple[int, int]:
        return self.components, self.points.mesh.directions

    @property
    def _analysed(self) -> Iterable[tuple[Part, Structure]]:
        return zip(self.parts, _structures(self._shape, self.signature[0]))


class AtPoints(NamedTuple):
    """A trial function that is given by its value and its gradient, as tensors or as a kernel's values."""

    value: Any
    grad: Any


def applied(parts: Iterable[Part], u: Any) -> Integrand:
    """The sum of the parts for a trial function. It is a pointwise function too."""
    return total(function(u, *coefficients) for function, *coefficients in parts)


def is_by_cell(grad_div: Tensor | float) -> TypeGuard[Tensor]:
    return isinstance(grad_div, Tensor) and grad_div.ndim > 0


def leading_axes(coefficient: Tensor | float) -> tuple[int, ...]:
    return tuple(coefficient.shape[:-2]) if isinstance(coefficient, Tensor) else ()


def _zero(points: Points) -> Tensor:
    if _zero not in points.cache:
        points.cache[_zero] = points.x.new_zeros(1, 1)
    return points.cache[_zero]


@pointwise
def _density(parts: Any, values: Any) -> Any:
    return applied(parts, AtPoints(values, None)).value


def _changed(change: Callable[..., Function], part: Part, *options: Any) -> Part:
    """Each `change` makes its function once, so that kernels are compiled once."""
    return change(part[0], *options), *part[1:]


@cache
def _linear(function: Function) -> Function:
    def linear(u: Any, *coefficients: Any) -> Integrand:
        results = function(_Varied(u), *coefficients)
        return Integrand(*(each.slope if isinstance(each, Linear) else None for each in results))

    return linear


class _Varied:
    """A trial function as dual numbers. Its value and its gradient are found only if they are read."""

    def __init__(self, u: Any) -> None:
        self._u = u
        self.was_sloped = False

    @property
    def value(self) -> Linear:
        return Linear(self._u.value)

    @property
    def grad(self) -> Linear:
        self.was_sloped = True
        return Linear(self._u.grad)


@cache
def _at_zero(function: Function, shape: tuple[int, int]) -> Function:
    return lambda _, *coefficients: function(_uniform(np.zeros(_size(shape)), shape, coefficients), *coefficients)


@cache
def _at_values(function: Function, shape: tuple[int, int]) -> Function:
    def at_values(_: Any, values: Any, *coefficients: Any) -> Integrand:
        return function(AtPoints(values, _uniform(np.zeros(_size(shape)), shape, [values]).grad), *coefficients)

    return at_values


@cache
def _transposed(function: Function, shape: tuple[int, int], structure: Structure) -> Function:
    components, dim = shape

    def opposite(u: Any, *coefficients: Any) -> Any:
        return negated(function(u, *coefficients))

    def transposed(u: Any, *coefficients: Any) -> Integrand:
        units = np.eye(_size(shape))[: None if structure.reads_gradient or structure.gives_gradient else components]
        entries = [tested(function(_uniform(unit, shape, coefficients), *coefficients), u) for unit in units]
        rows = [stack(entries[start : start + dim]) for start in range(components, len(entries), dim)]
        return Integrand(stack(entries[:components]), stack(rows) if rows else None)

    return {1: function, -1: opposite, 0: transposed}[structure.symmetry]


@cache
def _symmetric(function: Function, shape: tuple[int, int], structure: Structure) -> Function:
    def mean(u: Any, *coefficients: Any) -> Integrand:
        both = applied([(each, *coefficients) for each in (function, _transposed(function, shape, structure))], u)
        return Integrand(*(None if each is None else each / 2 for each in both))

    return function if structure.symmetry else mean


@cache
def _shaped(shape: tuple[int, int]) -> Callable[[], tuple[int, int]]:
    """A pointwise function would take plain numbers for data."""
    return lambda: shape


@pointwise
def _with_diagonal(mass: Any, diffusivity: Any, shape: Any, parts: Any) -> Any:
    components, dim = shape()
    units = [_uniform(unit, shape(), [mass]) for unit in np.eye(_size(shape()))]
    diagonal = [tested(applied(parts, unit), unit) for unit in units]
    mass = mass + sum(diagonal[:components]) / components
    return stack([mass, diffusivity + sum(diagonal[components:]) / (components * dim)])


def _size(shape: tuple[int, int]) -> int:
    """The number of entries of a value and a gradient together."""
    components, dim = shape
    return components * (1 + dim)


def _uniform(entries: np.ndarray, shape: tuple[int, int], beside: Iterable[Any]) -> AtPoints:
    """The trial function with these entries at all points, of the kind that the operands `beside` it have."""
    like = next((each for each in beside if isinstance(each, Tensor)), None)
    numbers: Any = entries.astype(object) if like is None else like.new_tensor(entries)[:, None, None]
    return AtPoints(numbers[: shape[0]], numbers[shape[0] :].reshape(*shape, *numbers.shape[1:]))


def tested(integrand: Integrand, v: Any) -> Any:
    """The integrand for the test function v."""
    by_value = 0.0 if integrand.value is None else (v.value * integrand.value).sum(0)
    return by_value if integrand.grad is None else by_value + (v.grad * integrand.grad).sum((0, 1))


@lru_cache(maxsize=1024)
def _structures(shape: tuple[int, int], parts: tuple[tuple[Any, ...], ...]) -> list[Structure]:
    """Those of the parts in a `Form.signature`."""
    return [
        _structure(function, shape, tuple(each[:-2] if isinstance(each, torch.Size) else () for each in kinds))
        for function, *kinds in parts
    ]


@cache
@torch.no_grad()
def _structure(function: Function, shape: tuple[int, int], leading: tuple[tuple[int, ...], ...]) -> Structure:
    """It is found by trying the function on random numbers, so a term need declare nothing."""
    generator = torch.Generator("cpu").manual_seed(0)

    def noise(*axes: int) -> Tensor:
        return torch.randn(*axes, 1, 8, dtype=torch.float64, generator=generator, device="cpu")

    coefficients = [noise(*axes) for axes in leading]
    u, v = (AtPoints(noise(shape[0]), noise(*shape)) for _ in range(2))
    varied = _Varied(u)
    integrand = function(varied, *coefficients)
    results = [each for each in integrand if each is not None]
    has_constant_part = any(not isinstance(each, Linear) or each.is_affine for each in results)
    gradients = varied.was_sloped, integrand.grad is not None
    if not any(isinstance(each, Linear) for each in results):
        return Structure(False, has_constant_part, *gradients, 1)
    there, back = (tested(_linear(function)(a, *coefficients), b) for a, b in ((u, v), (v, u)))
    symmetry = next((sign for sign in (1, -1) if torch.allclose(there, sign * back)), 0)
    return Structure(True, has_constant_part, *gradients, symmetry)
