"""All fields together on a few thousand clusters of vertices, where their equations are factorised.

Blocks miss what the fields do only together and over long distances, such as the internal waves of a stratified fluid.
There are as many of those on any mesh, so a small problem holds them.
"""

import math
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchfem_bq.flow.field_values import FieldValues
from torchfem_bq.flow.model import Model
from torchfem_bq.linalg.direct import Factor
from torchfem_bq.solvers.steady.cells import CellScales
from torchfem_bq.solvers.steady.cycle import Cycle, Wind
from torchfem_bq.solvers.steady.vertices import Vertices, diagonal_matrix

_CLUSTERS = 1500  # about the most, in a small mesh. A large one has a sixteenth as many as vertices, up to `_MOST`.
_MOST = 4000
_YIELDING = 0.3  # Linear velocities lack some freedom. This share of a cell's response to a pressure gradient is added.


class Aggregates:
    """For the velocity, the pressure and the scalars among the `cycles`. Every rank solves all of it, on the CPU.

    Attributes:
        width: About that of a cluster, in cells.
    """

    def __init__(self, model: Model, cycles: Mapping[str, Cycle], pressure_free: Tensor, dtype: torch.dtype) -> None:
        self._model = model
        self._cycles = cycles
        self._cells = model.cached(CellScales)
        self._fluid = fluid = self._cells.fluid.to(dtype)
        self._vertices = {name: cycle.vertices for name, cycle in cycles.items()}
        self._vertices["pressure"] = pressure = model.cached(Vertices, model.continuity.space, dtype)
        self._factor: Factor | None = None
        total = pressure.index_map.total
        matchings = max(math.ceil(math.log2(total / min(max(_CLUSTERS, total / 16), _MOST))), 0)
        self.width = 2 ** (matchings / model.mesh.dim)

        clusters = {"pressure": _clusters(pressure, pressure.matrix(0 * fluid, fluid, None), matchings)}
        velocity = self._vertices["velocity"]
        clusters["velocity"] = clusters["pressure"][pressure.places_of(velocity)]
        for name in (name for name in cycles if name in model.scalars):
            clusters[name] = _clusters(self._vertices[name], cycles[name].matrices[0], matchings)
        frees = {name: cycle.free for name, cycle in cycles.items()} | {"pressure": pressure_free}
        self._prolongations = {
            name: [diagonal_matrix(row[vertices.nodes]) @ clusters[name] for row in frees[name]]
            for name, vertices in self._vertices.items()
        }
        self._whole = scipy.sparse.block_diag(list(chain(*self._prolongations.values())), "csr")
        owns = [vertices.index_map.owns.repeat(len(frees[name])) for name, vertices in self._vertices.items()]
        self._restriction = (self._whole.T @ diagonal_matrix(torch.cat(owns))).tocsr()

    def update(self, fields: FieldValues, wind: Wind, transposed: bool) -> None:
        """Take the cycles' matrices, and couple them as at the `fields`. The `wind` is that of the velocity."""
        model = self._model
        maps = self._prolongations
        rows = [(name, component) for name in maps for component in range(len(maps[name]))]
        blocks: Any = np.full((len(rows), len(rows)), None)

        def couple(name: str, axis: int, force: Any, response: Any) -> None:
            """A field's `force` on a component of the velocity, and the `response` of its own equation to that."""
            own = maps[name][0]
            moving = maps["velocity"][axis][self._vertices["velocity"].places_of(self._vertices[name])]
            pair = moving.T @ force @ own, own.T @ response @ moving
            i, j = rows.index(("velocity", axis)), rows.index((name, 0))
            blocks[i, j], blocks[j, i] = (pair[1].T, pair[0].T) if transposed else pair

        buoyancies = model.momentum.buoyancies(fields)
        matrices = {name: cycle.matrices for name, cycle in self._cycles.items()} | {"pressure": [self._yielding(wind)]}
        for place, (name, component) in enumerate(rows):
            blocks[place, place] = maps[name][component].T @ matrices[name][component] @ maps[name][component]
        for axis in range(model.mesh.dim):
            divergence = self._vertices["pressure"].derivative(axis, self._fluid)
            couple("pressure", axis, -divergence.T, -divergence)
        for name in (name for name in buoyancies if name in self._cycles):
            force, slope = (self._cells.mean(each) * self._fluid for each in (buoyancies[name], fields[name].grad[0]))
            for axis in range(model.mesh.dim):
                couple(name, axis, *(self._vertices[name].mass(each[axis]) for each in (-force, slope)))
        shares = model.mesh.communicator.gather_objects(scipy.sparse.block_array(blocks, format="csr"))
        self._factorise(sum(shares[1:], shares[0]))

    def __call__(self, loads: Mapping[str, Tensor]) -> dict[str, Tensor]:
        assert self._factor is not None
        coarse = [vertices.restricted(loads[name]) for name, vertices in self._vertices.items()]
        flat = torch.cat([each.flatten() for each in coarse])
        load = self._model.mesh.communicator.sum(torch.from_numpy(self._restriction @ flat.cpu().double().numpy()))
        solution = self._whole @ (self._scale * self._factor(torch.from_numpy(self._scale) * load).numpy())
        pieces = torch.from_numpy(solution).to(flat).split([each.numel() for each in coarse])
        return {
            name: vertices.prolonged(piece.view_as(like))
            for (name, vertices), piece, like in zip(self._vertices.items(), pieces, coarse)
        }

    def _yielding(self, wind: Wind) -> Any:
        """The pressure's own block (Brezzi and Pitkaranta 1984)."""
        velocity = self._cycles["velocity"]
        size = self._model.method.degree * self._cells.spacing.to(self._fluid)
        rate = velocity.mass + wind.rate + 12 * velocity.diffusivity / size**2 + (1 - self._fluid)
        return -self._vertices["pressure"].matrix(0 * rate, _YIELDING * self.width * self._fluid / rate, None)

    def _factorise(self, matrix: Any) -> None:
        """A cluster in which a field has no unknown gets a row of the identity."""
        sizes = abs(matrix.diagonal())
        self._scale = np.where(sizes > 0, sizes, np.inf) ** -0.5
        scale = scipy.sparse.diags_array(self._scale)
        matrix = (scale @ matrix @ scale + scipy.sparse.diags_array(1.0 * (sizes == 0))).tocsr()
        matrix.sort_indices()
        if self._factor and self._factor.suits(matrix):
            self._factor.update(matrix)
        else:
            self._factor = Factor(matrix)


def _clusters(vertices: Vertices, share: Any, matchings: int) -> Any:
    """From values on clusters to those on this rank's vertices. Strongly coupled ones are paired so many times."""
    from pyamg.aggregation.aggregate import pairwise_aggregation  # Most runs need none, and it takes a while.

    matrix = vertices.index_map.assembled(share)
    matrix = scipy.sparse.csr_array(matrix + matrix.T)
    matrix.eliminate_zeros()
    coupled = np.diff(matrix.indptr) > 1
    clusters = scipy.sparse.eye_array(len(coupled), format="csr")[:, coupled]
    if matchings:
        matrix = matrix[coupled][:, coupled]
        matrix.indices, matrix.indptr = (each.astype(np.int32) for each in (matrix.indices, matrix.indptr))
        clusters = clusters @ pairwise_aggregation(matrix, matchings)[0]
    return scipy.sparse.csr_array(clusters, dtype=float)[vertices.index_map.ids.cpu().numpy()]
