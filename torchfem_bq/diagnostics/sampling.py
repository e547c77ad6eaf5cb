"""Reading fields at the same points again and again. The points are located once, and each reading is a product."""

from collections import OrderedDict
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchfem_bq.fem.basis import Basis
from torchfem_bq.fem.function import POINTS_AT_ONCE, Function, Places
from torchfem_bq.fem.locate import Located, locate
from torchfem_bq.fem.space import Space
from torchfem_bq.linalg.scatter import segments

_MOST_WEIGHTS = 2**22  # that are kept for one space: with their indices, 67 MB
_LEAST_WEIGHTS = 2**10  # that a set of points counts as, so that the number of sets has a limit too


class Stencil:
    """`Function.at` for all fields `like` one, as a weighted sum of coefficients. It keeps no mesh alive.

    Attributes:
        dofs: The coefficients that the points read, (points * entries,).
        weights: Their factors, (points, entries).
        missing: Which points lie where the field does not exist, or None if none does.
    """

    def __init__(self, like: Function, located: Located) -> None:
        space = like.space
        basis = Basis(space, located.points)
        counted = located.index < located.size
        if like.support is not None:
            counted = counted & like.support[located.points.cells]

        # Each of the cells that hold a point gets a slot in that point's row.
        index = torch.where(counted, located.index, located.size).flatten()
        order, starts = segments(index, located.size)
        order = order[: starts[-1]]
        point = index[order]
        slot = torch.arange(len(order), device=order.device) - starts[point]
        counts = starts.diff()
        if not _may_jump(space):
            order, point, slot = (each[slot == 0] for each in (order, point, slot))
            counts = counts.clamp(max=1)
        shape = located.size, max(int(counts.max()), 1), len(basis.dofs)
        values = basis.value_table.transpose(1, 2).flatten(0, 1)[order]
        dofs = basis.dofs.T[order % basis.dofs.shape[1]]
        counts = space.mesh.communicator.sum(counts.to(values))
        weights = values.new_zeros(shape).index_put_((point, slot), values)
        self.weights = weights.flatten(1) / counts.clamp(min=1)[:, None]
        self.dofs = dofs.new_zeros(shape).index_put_((point, slot), dofs).flatten()
        self.missing = None if counts.all() else counts == 0

    def __call__(self, field: Function) -> Tensor:
        """The values of a field in one process, (components, points)."""
        local = field.coefficients.index_select(1, self.dofs).view(-1, *self.weights.shape)
        values = (local * self.weights).sum(2)
        return values if self.missing is None else values.masked_fill(self.missing, torch.nan)


class _Recent:
    """The stencils of the sets of points that were last read in one space."""

    def __init__(self) -> None:
        self._stencils: OrderedDict[tuple[bytes, bool], list[Stencil]] = OrderedDict()
        self._size = 0

    def stencils(self, field: Function, x: Tensor) -> list[Stencil]:
        """Points are known by their coordinates, since an edit in place leaves no other trace."""
        key = x.numpy().tobytes(), field.support is None
        found = self._stencils.pop(key, None)
        if found is None:
            mesh = field.space.mesh
            # Tensors that are made in inference mode could not serve a later gradient.
            with torch.inference_mode(False):
                pieces = x.to(mesh.points.device).reshape(-1, mesh.dim).split(POINTS_AT_ONCE)
                found = [Stencil(field, locate(mesh, piece)) for piece in pieces]
            self._size += _size(found)
            while self._stencils and self._size > _MOST_WEIGHTS:
                self._size -= _size(self._stencils.popitem(last=False)[1])
        self._stencils[key] = found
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
    pieces = [stencil(field) for stencil in recent.stencils(field, x)]
    values = pieces[0] if len(pieces) == 1 else torch.cat(pieces, 1)
    shape = x.shape[:-1]
    return values.reshape(shape) if values.shape[0] == 1 else values.T.reshape(*shape, -1)


def most_points(space: Space) -> int:
    """About as many as have a stencil that is small enough to keep. A field that may jump reads all cells at a node."""
    cells = 3**space.mesh.dim if _may_jump(space) else 1
    return _MOST_WEIGHTS // (cells * space.dofs.shape[0])


def _may_jump(space: Space) -> bool:
    return space.broken or space.copies is not None


def _size(stencils: list[Stencil]) -> int:
    return max(sum(stencil.weights.numel() for stencil in stencils), _LEAST_WEIGHTS)
