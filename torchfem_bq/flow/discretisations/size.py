"""How much memory a flow will need, from its numbers of cells alone."""

import torch

from torchfem_bq.base.memory import require
from torchfem_bq.fem.element import HIGHEST_DENSE_DEGREE, Element
from torchfem_bq.fem.quadrature import reference_rule
from torchfem_bq.linalg.choice import factorises_coupled
from torchfem_bq.mesh.reference import reference_cell
from torchfem_bq.problem.methods import DG, Hdiv, Method, Mini, TaylorHood

_BASE = 0.5e9  # torch and the other libraries


def estimated_bytes(
    cell_type: str, cells: int, method: Method, *, steady: bool, explicit: bool = False, iterative: bool | None = None
) -> float:
    """A rough peak. The constants follow the runs in docs/performance.md; for 3D factors, nested dissection.

    A steady solve is `iterative` or not, by default as its size suggests.
    """
    cell = reference_cell(cell_type)
    dim = cell.dim
    simplices = 2 if cell.dim == 2 else 6
    if not (cell.simplex or isinstance(method, TaylorHood)):
        cell = reference_cell("triangle" if dim == 2 else "tetrahedron")
        cells = cells * simplices
    element = Element(cell, method.degree, isinstance(method, Mini) or getattr(method, "enriched", False))
    points = len(reference_rule(cell.kind, element.quadrature_degree)[1])
    cells = min(cells, 10**30)
    if explicit:
        return _BASE + cells * (dim / 3) ** 2 * 1200 * points
    if not steady and method.degree > HIGHEST_DENSE_DEGREE:
        return _BASE + cells * (dim / 3) ** 2 * 3000 * points
    if not steady:
        return _BASE + cells * (dim / 3) ** 2 * (100 * element.size**2 + 700 * points)
    nodes = method.degree**dim / (simplices if cell.simplex else 1) + element.bubbles
    unknowns = (dim + 1.2) * cells * (element.size if isinstance(method, Hdiv | DG) else nodes)
    entries = cells * ((dim + 1.2) * element.size) ** 2 * {"hdiv": 0.6 * (dim + 2), "dg": dim + 2}.get(method.scheme, 1)
    if iterative is None:
        iterative = isinstance(method, TaylorHood) and not factorises_coupled(unknowns, dim, steady=True)
    if iterative:
        return _BASE + cells * (dim / 3) ** 2 * 700 * points + 800 * unknowns
    coupling = (entries / unknowns) ** 0.5
    return _BASE + 40 * entries + (80 * coupling * unknowns**1.1 if dim == 2 else 20 * coupling * unknowns**1.4)


def require_memory(
    cell_type: str,
    cells: int,
    method: Method,
    *,
    steady: bool,
    explicit: bool = False,
    iterative: bool | None = None,
    device: torch.device | None = None,
) -> None:
    """A run lives on its `device`. But a steady solve that is not `iterative` factorises on the host."""
    what = f"a {'steady' if steady else 'transient'} {method.scheme} flow on {cells:,} cells"
    size = estimated_bytes(cell_type, cells, method, steady=steady, explicit=explicit, iterative=iterative)
    require(size, what, None if steady and not iterative else device)
