"""A simulation's snapshot for the whole mesh, so that it is the same for any device and any number of ranks."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchfem_bq.flow.flow import Flow
from torchfem_bq.linalg.sharing import Sharing


def gathered(snapshot: dict[str, Any], flow: Flow) -> dict[str, Any]:
    """Of a team, only the leader gets the values."""
    return _mapped(snapshot, flow, _start(flow), lambda tensor, along: along.gathered(tensor) if along else tensor)


def restricted(snapshot: dict[str, Any], flow: Flow) -> dict[str, Any]:
    """This rank's values, on its device and in its precision."""

    def own(tensor: Tensor, along: Sharing | None) -> Tensor:
        return (tensor[..., along.ids.to(tensor.device)] if along else tensor).to(flow.mesh.points)

    return _mapped(snapshot, flow, _start(flow), own)


def _start(flow: Flow) -> Sharing | None:
    """Only Taylor-Hood runs on several ranks, and it has one space for the velocity and the temperature."""
    return flow.space.sharing if flow.mesh.part else None


def _mapped(tree: Any, flow: Flow, along: Sharing | None, convert: Callable[[Tensor, Sharing | None], Tensor]) -> Any:
    """Convert each tensor, given what its last axis runs over: by default the velocity's nodes."""
    if isinstance(tree, dict):
        pressures, part = flow.pressure_basis.space.sharing, flow.mesh.part
        axes = {"pressure": pressures, "potential": pressures, "coefficients": part.cells if part else None}
        axes["coupled"] = axes["audit"] = None
        return {key: _mapped(entry, flow, axes.get(key, along), convert) for key, entry in tree.items()}
    if isinstance(tree, list):
        return [_mapped(entry, flow, along, convert) for entry in tree]
    return convert(tree, along if tree.numel() > 1 else None) if isinstance(tree, Tensor) else tree
