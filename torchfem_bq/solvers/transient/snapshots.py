"""An integrator's snapshot for the global mesh, so that it is the same for any device and any number of ranks."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import Tensor

from torchfem_bq.flow.model import Model
from torchfem_bq.parallel.index_map import IndexMap

Axis = TypeVar("Axis")

_CLOSED = ("coupled", "audit", "coefficients", "controls")  # Under these keys, no key names a field.


def gathered(snapshot: dict[str, Any], model: Model) -> dict[str, Any]:
    """Of several ranks, only the root gets the values."""
    return _mapped(snapshot, _axes(model), None, lambda tensor, along: along.gathered(tensor) if along else tensor)


def restricted(snapshot: dict[str, Any], model: Model) -> dict[str, Any]:
    """This rank's values, on its device and in its precision."""

    def own(tensor: Tensor, along: IndexMap | None) -> Tensor:
        return (tensor[..., along.ids.to(tensor.device)] if along else tensor).to(model.mesh.points)

    return _mapped(snapshot, _axes(model), None, own)


def renumbered(snapshot: dict[str, Any], sources: dict[str, Tensor]) -> dict[str, Any]:
    """With the coefficients of some fields taken from these places among their own."""
    if not sources:
        return snapshot
    axes: dict[str, Tensor | None] = {"coefficients": None, "potential": sources.get("pressure"), **sources}
    moved = _mapped(snapshot, axes, None, lambda tensor, places: tensor if places is None else tensor[..., places])
    return moved | {"coupled": None}


def _axes(model: Model) -> dict[str, IndexMap]:
    """What the last axis of the tensors under each key runs over: a field's nodes, or a form's cells."""
    if not model.mesh.part:
        return {}
    axes = {name: equation.space.index_map for name, equation in model.equations.items()}
    return axes | {"potential": axes["pressure"], "coefficients": model.mesh.part.cells}


def _mapped(
    tree: Any, axes: Mapping[str, Axis | None], along: Axis | None, convert: Callable[[Tensor, Axis | None], Tensor]
) -> Any:
    if isinstance(tree, dict):
        return {
            key: _mapped(entry, {} if key in _CLOSED else axes, axes.get(key, along), convert)
            for key, entry in tree.items()
        }
    if isinstance(tree, list):
        return [_mapped(entry, axes, along, convert) for entry in tree]
    return convert(tree, along if tree.numel() > 1 else None) if isinstance(tree, Tensor) else tree
