"""The tensors and functions among what a user has given for a flow, each under a key such as "fluid.viscosity"."""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torchfem_bq.expressions.coefficient import is_foreign
from torchfem_bq.expressions.frozen import Freezer, FrozenData
from torchfem_bq.flow.discretisations.base import Discretisation


def given(model: Discretisation) -> dict[str, Any]:
    """All that makes a model but the mesh and the controls, by the names that its keys begin with."""
    return {
        "fluid": model.fluid,
        "boundary": model.boundaries,
        "method": model.method,
        "region": model.materials.regions,
        "scalar": model.reader.scalars,
    }


def foreign_data(model: Discretisation) -> dict[str, Any]:
    """A model's tensors and functions, by their keys."""
    found: dict[str, Any] = {}
    mapped(given(model), found.setdefault)
    return found


def frozen_now(model: Discretisation) -> FrozenData:
    """Copies of them, and of the controls' first values."""
    return Freezer(foreign_data(model).values())(model.controls.first())


def mapped(tree: Any, convert: Callable[[str, Any], Any], key: str = "") -> Any:
    """Data with `convert(key, leaf)` in the place of each tensor or function. Parts without a change stay the same."""
    if is_foreign(tree):
        return convert(key, tree)
    if is_dataclass(tree) and not isinstance(tree, type):
        entries = {each.name: getattr(tree, each.name) for each in fields(tree) if each.init}
    elif isinstance(tree, Mapping):
        entries = dict(tree)
    elif isinstance(tree, list | tuple):
        entries = {str(index): each for index, each in enumerate(tree)}
    else:
        return tree
    converted = {name: mapped(each, convert, f"{key}.{name}" if key else name) for name, each in entries.items()}
    if all(converted[name] is each for name, each in entries.items()):
        return tree
    if isinstance(tree, list | tuple):
        return list(converted.values())
    return converted if isinstance(tree, Mapping) else replace(tree, **converted)
