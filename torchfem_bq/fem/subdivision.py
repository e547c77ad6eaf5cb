"""Adaptive quadrature on cells or facets, for data that are narrow or that jump inside of them.

Each cell or facet is the image of a unit cube, which for a simplex is collapsed (Duffy 1982). The cube is cut into
boxes, and each box has a Gauss-Lobatto rule. That has points on the box's faces, so no plane cut can hide from it.
A box is halved along the axis on which the data are roughest, so a jump along the mesh's lines costs few boxes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import basix
import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchfem_bq.fem.quadrature import FacetQuadrature, Quadrature, invert, mapping, reference_rule
from torchfem_bq.fem.tables import orthonormal
from torchfem_bq.mesh.reference import Array

# From points (dim, points, n) and their places (n,) along a rule's last axis, to values (components, points, n).
Density = Callable[[Tensor, Tensor], Tensor]

_LOBATTO = np.array([0, (1 - (3 / 7) ** 0.5) / 2, 0.5, (1 + (3 / 7) ** 0.5) / 2, 1])
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
_MOMENTS = 4  # the highest degree of the moments that a correction matches
_FIRST_POINTS = 50_000  # at least, so that a narrow peak is seen on a coarse mesh too
_POINTS_AT_ONCE = 500_000
_MOST_ROUNDS = 80


class Sample(NamedTuple):
    """Data at the points of some boxes. `values` is (components, points, boxes), and `weights` lacks the first axis."""

    values: Tensor
    weights: Tensor


class _Estimates(NamedTuple):
    """For each box: the integral (components, boxes), that of the distance from a level, and the integral's error.

    `roughness` is the largest coefficient of the two highest degrees, which it has along the `axis`.
    """

    integral: Tensor
    gross: Tensor
    error: Tensor
    roughness: Tensor
    axis: Tensor


@dataclass(frozen=True, eq=False)
class Boxes:
    """Parts of the cubes of a `rule`. `owner`, (boxes,), runs over its last axis. The others are (axes, boxes)."""

    rule: Quadrature
    owner: Tensor
    corner: Tensor
    size: Tensor

    @classmethod
    def covering(cls, rule: Quadrature, chosen: Tensor) -> "Boxes":
        """Equal boxes in the cells or facets that are marked as `chosen`."""
        axes = rule.mesh.dim - isinstance(rule, FacetQuadrature)
        count = max(int(rule.mesh.communicator.sum(chosen.sum())), 1)
        cuts = 2 ** max(math.ceil(math.log2(_FIRST_POINTS / count / len(_LOBATTO) ** axes) / axes), 0)
        corners = rule.mesh.tensor(_grid(np.arange(cuts) / cuts, axes).T)
        owners = chosen.nonzero()[:, 0]
        corner = corners.repeat(1, len(owners))
        return cls(rule, owners.repeat_interleave(cuts**axes), corner, torch.full_like(corner, 1 / cuts))

    def __getitem__(self, which: Tensor | slice) -> "Boxes":
        return Boxes(self.rule, self.owner[which], self.corner[:, which], self.size[:, which])

    def __len__(self) -> int:
        return len(self.owner)

    def joined(self, other: "Boxes") -> "Boxes":
        parts = zip((self.owner, self.corner, self.size), (other.owner, other.corner, other.size))
        return Boxes(self.rule, *(torch.cat(pair, -1) for pair in parts))

    def halved(self, axis: Tensor) -> "Boxes":
        step = torch.zeros_like(self.size).scatter_(0, axis[None], 0.5) * self.size
        lower = replace(self, size=self.size - step)
        return lower.joined(replace(lower, corner=self.corner + step))

    def totals(self, amounts: Tensor) -> Tensor:
        """From (..., boxes) to their sums in each cell or facet of the rule."""
        return amounts.new_zeros(*amounts.shape[:-1], self.rule.weights.shape[1]).index_add(-1, self.owner, amounts)

    def centres(self) -> Tensor:
        """Their positions, (dim, 1, boxes)."""
        return self._geometry(np.array([0.5]))[0]

    def sample(self, density: Density) -> Sample:
        x, measure = self._geometry(_LOBATTO)
        weights = self.rule.mesh.tensor(_grid(_LOBATTO_WEIGHTS, len(self.size)).prod(1))[:, None]
        return Sample(density(x, self.owner), measure * weights * self.size.prod(0))

    def in_chunks(self) -> Iterator["Boxes"]:
        count = _POINTS_AT_ONCE // len(_LOBATTO) ** len(self.size)
        return (self[start : start + count] for start in range(0, max(len(self), 1), count))

    def correction(self, density: Density, values: Tensor) -> Tensor:
        """What to add to `values` at the rule's points, so that they have the density's moments where the boxes are."""
        rule = self.rule
        kind = _kind(rule)
        degree = min(rule.degree // 2, _MOMENTS)
        at_rule = rule.mesh.tensor(orthonormal(kind, degree, reference_rule(kind, rule.degree)[0]))
        nodes = _gauss(_MOMENTS + 1)
        at_nodes = rule.mesh.tensor(orthonormal(kind, degree, _collapsed(kind, _grid(nodes, len(self.size)))[0]))
        missing = -at_rule @ (values * rule.weights)
        with rule.mesh.communicator.shared_errors():
            for some in self.in_chunks():
                sample = some.sample(density)
                tables = [table.transpose(1, 2) for table in some._tables(nodes, _LOBATTO)]
                missing = missing + some.totals(at_nodes @ _on_axes(tables, sample.values * sample.weights))
        covered = self.totals(torch.ones_like(self.size[0])) > 0
        shares = rule.mesh.tensor(rule.reference_weights)[:, None] / torch.where(covered, rule.weights, 1)
        return (at_rule.T @ missing) * shares * covered

    def _tables(self, nodes: Array, points: Array) -> list[Tensor]:
        """For each axis, (boxes, points, nodes): the Lagrange basis of the cube's `nodes` at each box's `points`."""
        mesh = self.rule.mesh
        places = 2 * (self.corner[:, :, None] + self.size[:, :, None] * mesh.tensor(points)) - 1
        powers = (
            torch.linalg.vander(places, N=len(nodes)) if len(self) else places[..., None].repeat(1, 1, 1, len(nodes))
        )
        return list(powers @ mesh.tensor(np.linalg.inv(np.vander(2 * nodes - 1, increasing=True))))

    def _geometry(self, points: Array) -> tuple[Tensor, Tensor]:
        """Positions, and the measure for a unit of the cube's, on a grid of these `points` in each box."""
        mesh = self.rule.mesh
        if not len(self):
            nothing = mesh.points.new_zeros(mesh.dim + 1, len(points) ** len(self.size), 0)
            return nothing[1:], nothing[0]
        nodes = _gauss((2 + mesh.axisymmetric) * mesh.order + 1)
        owners, place = self.owner.unique(return_inverse=True)
        x, measure = _mapped(self.rule, owners, _grid(nodes, len(self.size)))
        centres = x.mean(1, keepdim=True)
        both = _on_axes(self._tables(nodes, points), torch.cat([x - centres, measure[None]])[..., place])
        # Points are drawn inward a little, so that a jump on a facet is seen from the cell's own side.
        inward = max(1e-6, 1e3 * torch.finfo(x.dtype).eps)
        return centres[..., place] + (1 - inward) * both[:-1], both[-1]


@dataclass(frozen=True, eq=False)
class Subdivision:
    """`boxes` that resolve a density, with its `integrals` (components, boxes) and its `roughness` in each.

    `gross` is the integral, on all ranks, of the density's distance from its mean, with an allowance for rounding.
    """

    boxes: Boxes
    integrals: Tensor
    roughness: Tensor
    gross: float

    @classmethod
    @torch.no_grad()
    def of(cls, rule: Quadrature, chosen: Tensor, density: Density, tolerance: float) -> "Subdivision":
        """For the `chosen` cells or facets. It aims for an error of `tolerance` times `gross`, within a budget."""
        communicator = rule.mesh.communicator
        boxes = Boxes.covering(rule, chosen)
        level = rule.integrate(density(rule.x, torch.arange(len(chosen), device=chosen.device)) * chosen)
        measure = rule.integrate(chosen).clamp(min=torch.finfo(rule.x.dtype).tiny)
        rounding = 100 * torch.finfo(rule.x.dtype).eps * float(level.norm()) / tolerance
        mean = level / measure
        found = _estimates(boxes, density, mean)
        first = int(communicator.sum(chosen.new_tensor(len(boxes), dtype=torch.int64)))
        axes = len(boxes.size)
        budget = max(10 * axes**3 / tolerance / len(_LOBATTO) ** axes, first)  # of boxes that may be added
        for _ in range(_MOST_ROUNDS):
            sums = torch.stack([found.error.sum(), found.gross.sum(), torch.ones_like(found.error).sum()])
            error, gross, count = communicator.sum(sums).tolist()
            budget -= 2 * (count - first)
            first = count
            if error <= tolerance * (gross + rounding) or budget <= 0:
                break
            worst = found.error > 0.7 * error / count
            halves = boxes[worst].halved(found.axis[worst])
            finer = _estimates(halves, density, mean)
            boxes = boxes[~worst].joined(halves)
            found = _Estimates(*(torch.cat([old[..., ~worst], new], -1) for old, new in zip(found, finer)))
        return cls(boxes, found.integral, found.roughness, gross + rounding)


def _estimates(boxes: Boxes, density: Density, level: Tensor) -> _Estimates:
    with boxes.rule.mesh.communicator.shared_errors():
        chunks = [_estimated(some.sample(density), len(boxes.size), level) for some in boxes.in_chunks()]
    return _Estimates(*(torch.cat(parts, -1) for parts in zip(*chunks)))


def _estimated(sample: Sample, axes: int, level: Tensor) -> _Estimates:
    values, weights = sample
    highest = values.new_tensor(np.linalg.inv(legendre.legvander(2 * _LOBATTO - 1, 4))[3:])
    grid = values.unflatten(1, (len(_LOBATTO),) * axes)
    squares = [torch.tensordot(highest, grid, ([1], [axis + 1])).square().sum((0, 1)) for axis in range(axes)]
    # The bias lets no rounding error choose between axes that are equally rough.
    by_axis = [each.flatten(0, -2).amax(0) if axes > 1 else each for each in squares]
    axis = torch.stack([each * (1 - 1e-3 * number) for number, each in enumerate(by_axis)]).argmax(0)
    roughness = reduce(torch.maximum, by_axis).sqrt()
    # The faster the coefficients fall, the farther below the highest ones the error is.
    spread = (values.amax(1) - values.amin(1)).norm(dim=0)
    error = roughness * (roughness / spread).nan_to_num(0, 0, 0).clamp(max=1) * weights.sum(0)
    gross = ((values - level[:, None, None]).norm(dim=0) * weights).sum(0)
    return _Estimates((values * weights).sum(1), gross, error, roughness, axis)


def _on_axes(tables: list[Tensor], values: Tensor) -> Tensor:
    """Apply a table (boxes, out, in) along each axis of values on a grid, (components, points, boxes)."""
    grid = values.permute(2, 1, 0)
    for table in tables:
        grid = grid.flatten(1).unflatten(1, (table.shape[2], -1))
        grid = (table @ grid).transpose(1, 2)
    return grid.flatten(1).unflatten(1, (len(values), -1)).permute(1, 2, 0)


def _mapped(rule: Quadrature, owners: Tensor, cube: Array) -> tuple[Tensor, Tensor]:
    """Positions and the measure for a unit of the cube's, at points of the cube, in some cells or facets of a rule."""
    mesh = rule.mesh
    reference, stretch = _collapsed(_kind(rule), cube)
    if isinstance(rule, FacetQuadrature):
        cells, local = mesh.split(rule.facets[owners])
        vertices = mesh.reference.vertices[mesh.reference.facets][local.cpu().numpy()]
        edges = vertices[:, 1 : mesh.dim] - vertices[:, :1]
        x, jacobian = mapping(mesh, cells, vertices[:, :1] + reference @ edges)
        tangents = torch.einsum("drqc,car->adqc", jacobian, mesh.tensor(edges))
        measure = (tangents[0] if mesh.dim == 2 else tangents[0].cross(tangents[1], dim=0)).norm(dim=0)
    else:
        x, jacobian = mapping(mesh, owners, reference)
        measure = invert(jacobian)[1].abs()
    if mesh.axisymmetric:
        measure = measure * 2 * np.pi * x[0]
    return x, measure * mesh.tensor(stretch)[:, None]


def _kind(rule: Quadrature) -> basix.CellType:
    kind = rule.mesh.reference.kind
    return basix.cell.subentity_types(kind)[-2][0] if isinstance(rule, FacetQuadrature) else kind


def _collapsed(kind: basix.CellType, cube: Array) -> tuple[Array, Array]:
    """Points of the cube on the reference cell, and the determinant of that map."""
    if kind not in (basix.CellType.triangle, basix.CellType.tetrahedron):
        return cube, np.ones(len(cube))
    remaining = np.cumprod(np.hstack([np.ones((len(cube), 1)), 1 - cube[:, :-1]]), 1)
    return cube * remaining, remaining.prod(1)


def _grid(points: Array, axes: int) -> Array:
    return np.array(list(product(points, repeat=axes)))


@cache
def _gauss(count: int) -> Array:
    return (legendre.leggauss(count)[0] + 1) / 2
