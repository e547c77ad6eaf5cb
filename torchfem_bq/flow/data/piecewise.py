"""Data that differ from region to region."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.fem.quadrature import Points
from torchfem_bq.flow.data.materials import Materials

Piece = tuple[Tensor, Coefficient]  # which cells, and the data in them


class Piecewise(Coefficient):
    """A coefficient for each of some sets of cells, and the value `elsewhere`. Read it by `FieldValues.coefficient`."""

    def __init__(self, pieces: Sequence[Piece], elsewhere: float = 0.0) -> None:
        self.pieces = pieces
        self.elsewhere = elsewhere
        self.name = " and ".join(piece.name for _, piece in pieces)
        self.components = max((piece.components for _, piece in pieces), key=lambda count: count or 0)
        self._inherit([piece for _, piece in pieces])

    def at(self, points: Points, sign: str, time: float, variables: Mapping[str, Tensor]) -> Tensor:
        """The checked values. No piece is evaluated outside of its cells, where it need not make sense."""
        x = points.x
        values = x.new_full(
            (self.components or 1, x.shape[1] if self.variables - {"t"} else 1, x.shape[2]), self.elsewhere
        )
        for cells, piece in self.pieces:
            if cells not in points.cache:
                points.cache[cells] = (cells if points.cells is None else cells[points.cells]).nonzero()[:, 0]
            if len(index := points.cache[cells]):
                own = {name: variables[name].expand(*variables[name].shape[:-1], x.shape[2]) for name in piece.symbols}
                own = {name: each[..., index] for name, each in own.items()}
                found = piece.checked(x[..., index], sign=sign, t=time, **own)
                values = values.index_copy(2, index, found.expand(*values.shape[:2], len(index)))
        return values


def pieces_of(coefficient: Coefficient) -> list[Coefficient]:
    return [piece for _, piece in coefficient.pieces] if isinstance(coefficient, Piecewise) else [coefficient]


def by_region(
    materials: Materials, of_fluid: Coefficient | None, of_regions: Mapping[str, Coefficient]
) -> Coefficient | None:
    """The fluid's coefficient, with that of some regions in its place. None if nothing has any."""
    pieces = [(materials.cells[name], coefficient) for name, coefficient in of_regions.items()]
    if of_fluid is not None:
        if not (pieces or materials.solids):
            return of_fluid
        rest = materials.fluid
        for cells, _ in pieces:
            rest = rest & ~cells
        pieces.append((rest, of_fluid))
    return Piecewise(pieces) if pieces else None
