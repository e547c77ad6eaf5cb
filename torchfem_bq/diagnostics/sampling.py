"""Reading fields at the same points again and again. The points are located once, and each reading is a product."""

from collections import OrderedDict
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.function import POINTS_AT_ONCE, Function, Places
from torchfem_bq.fem.locate import Located, locate
from torchfem_bq.fem.space import Space
from torchfem_bq.fem.tables import LEAST_FACTORISED

_MOST_WEIGHTS = 2**23  # numbers that are kept for one space: 67 MB
_LEAST_WEIGHTS = 2**11  # that a set of points counts as, so that the number of sets has a limit too


class Sampler:
    """`Function.at` in one process, for all fields `like` one. It keeps the basis' table, but no mesh alive.

    Attributes:
        size: About how many numbers it holds.
    """

    def __init__(self, like: Function, located: Located) -> None:
        basis = Basis(like.space, located.points)
        self._dofs = basis.dofs.contiguous()
        self._to_values = basis.to_values
        index = located.index
        if like.support is not None:
            index = torch.where(like.support[located.points.cells], index, located.size)
        self._index = index.flatten()
        counts = self._index.bincount(minlength=located.size + 1)[:-1]
        self._missing = None if counts.all() else counts == 0
        self._counts = counts.clamp(min=1).to(like.coefficients.dtype)
        self.size = self._dofs.numel() + len(self._index) * _weights_of_a_point(like.space)

    def __call__(self, field: Function) -> Tensor:
        """The values, (components, points)."""
        components = field.coefficients.shape[0]
        local = field.coefficients.index_select(1, self._dofs.view(-1)).view(components, *self._dofs.shape)
        in_cells = (self._to_values @ local).flatten(1)
        sums = in_cells.new_zeros(components, self._counts.shape[0] + 1).index_add_(1, self._index, in_cells)
        values = sums[:, :-1] / self._counts
        return values if self._missing is None else values.masked_fill(self._missing, torch.nan)


class _Recent:
    """The samplers of the sets of points that were last read in one space."""

    def __init__(self) -> None:
        self._samplers: OrderedDict[tuple[bytes, bool], list[Sampler]] = OrderedDict()
        self._size = 0

    def samplers(self, field: Function, x: Tensor) -> list[Sampler]:
        """Points are known by their coordinates, since an edit in place leaves no other trace."""
        key = x.numpy().tobytes(), field.support is None
        found = self._samplers.pop(key, None)
        if found is None:
            mesh = field.space.mesh
            # Tensors that are made in inference mode could not serve a later gradient.
            with torch.inference_mode(False):
                pieces = x.to(mesh.points.device).reshape(-1, mesh.dim).split(POINTS_AT_ONCE)
                found = [Sampler(field, locate(mesh, piece)) for piece in pieces]
            self._size += _size(found)
            while self._samplers and self._size > _MOST_WEIGHTS:
                self._size -= _size(self._samplers.popitem(last=False)[1])
        self._samplers[key] = found
        return found


_RECENT: WeakKeyDictionary[Space, _Recent] = WeakKeyDictionary()


def sampled(field: Function, points: Places) -> Tensor:
    """`field(points)`, which is quick if a field in the same space has lately been read at the same points."""
    space = field.space
    try:
        x = torch.as_tensor(points, dtype=field.coefficients.dtype, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        return field(points)
    has_gradient = x.requires_grad or space.mesh.points.requires_grad
    if has_gradient or x.shape[-1:] != (space.mesh.dim,) or not 0 < x.shape[:-1].numel() <= most_points(space):
        return field(points)
    if (recent := _RECENT.get(space)) is None:
        recent = _RECENT[space] = _Recent()
    pieces = [sampler(field) for sampler in recent.samplers(field, x)]
    values = pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)
    shape = x.shape[:-1]
    return values.reshape(shape) if values.shape[0] == 1 else values.T.reshape(*shape, -1)


def most_points(space: Space) -> int:
    """About as many as have samplers that are small enough to keep."""
    return _MOST_WEIGHTS // (2 * _weights_of_a_point(space))


def _weights_of_a_point(space: Space) -> int:
    """A large tensor-product element has its table in two factors: see `fem.tables.Scattered`."""
    element = space.element
    functions = space.dofs.shape[0]
    is_factorised = functions >= LEAST_FACTORISED and not (element.cell.simplex or element.enriched)
    return functions // (element.degree + 1) + element.degree + 1 if is_factorised else functions


def _size(samplers: list[Sampler]) -> int:
    return max(sum(sampler.size for sampler in samplers), _LEAST_WEIGHTS)
