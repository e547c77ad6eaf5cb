"""The levels of algebraic multigrid, as SciPy matrices. PyAMG coarsens them after Ruge and Stueben 1987."""

from typing import Any

import numpy as np
import scipy.sparse

# Stretched hexahedra have large positive couplings, which must not count as strong.
_STRENGTH = ("classical", {"theta": 0.3, "norm": "min"})
_UPWINDING = 0.4  # of full upwinding. With less the smoother diverges, and with more a level is a poor model.
_FAR = 3.3  # times the distance to a node's nearest neighbour. On regular cells of degree 2, none is that far.


def hierarchy(matrix: Any, positions: np.ndarray | None, coarsest: int) -> tuple[list[Any], list[Any]]:
    """Each level's matrix, down to `coarsest` unknowns, and the prolongations to all but the last from the next."""
    import pyamg  # Most runs need none, and it takes a while.

    matrices = [scipy.sparse.csr_array(matrix)]
    prolongations = []
    while matrices[-1].shape[0] > coarsest:
        matrix = matrices[-1] = upwinded(matrices[-1])
        guide = scipy.sparse.csr_array((matrix + matrix.T) / 2)
        if positions is not None:
            guide = _without_far_couplings(guide, positions)
        guide.indices = guide.indices.astype(np.int32)
        guide.indptr = guide.indptr.astype(np.int32)
        fine, *coarse = pyamg.ruge_stuben_solver(guide, strength=_STRENGTH, max_levels=2, keep=True).levels
        if not coarse:
            break
        prolongation = scipy.sparse.csr_array(fine.P)
        prolongations.append(prolongation)
        matrices.append(scipy.sparse.csr_array(prolongation.T @ matrix @ prolongation))
        positions = None if positions is None else positions[:, fine.splitting.astype(bool)]
    return matrices, prolongations


def upwinded(matrix: Any) -> Any:
    """With diffusion added between any two unknowns whose skew coupling far outweighs the diffusion that they have.

    This is the discrete upwinding of Kuzmin and Turek 2002, in part. It keeps the sums of rows and of columns.
    """
    symmetric = (matrix + matrix.T) / 2
    added = (_UPWINDING * abs(matrix - symmetric) + symmetric.minimum(0)).maximum(0)
    return scipy.sparse.csr_array(matrix - added + scipy.sparse.diags_array(added.sum(1)))


def _without_far_couplings(matrix: Any, positions: np.ndarray) -> Any:
    """With those moved to the diagonal. A position may be NaN, for an unknown that has none.

    A thin cell couples its nodes strongly along its long sides too, but these couplings cancel. Coarsening along them
    would lose errors that no smoother damps.
    """
    entries = matrix.tocoo()
    rows, columns = entries.coords
    squares = sum((axis[rows] - axis[columns]) ** 2 for axis in positions)
    nearest = np.full(matrix.shape[0], np.inf)
    np.minimum.at(nearest, rows, np.where(squares > 0, squares, np.inf))
    far = squares > _FAR**2 * nearest[rows]
    return scipy.sparse.csr_array((entries.data, (rows, np.where(far, rows, columns))), matrix.shape)
