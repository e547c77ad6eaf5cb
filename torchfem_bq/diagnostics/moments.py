"""The means and the variances of the fields over time, gathered at their nodes as a run goes."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.fem.function import Function
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.replay.functions import replayed
from torchfem_bq.replay.trees import record

Sets = dict[str, dict[str, Tensor]]  # by kind, and then by the field in whose space the coefficients are


@record
@dataclass(frozen=True, eq=False)
class Moments:
    """The "mean" and the "variance" of each field, and the velocity's "covariance" with the temperature.

    They are those of the trapezoidal rule from `begin` to the `newest` state. That state is not in the `sets` yet,
    since its weight grows with the next step. Those that are have the total `weight`.
    """

    begin: float
    newest: Solution
    weight: float
    sets: Sets

    @classmethod
    def of(cls, state: Solution) -> "Moments":
        means = _samples(state)
        zeros = {name: torch.zeros_like(values) for name, values in means.items()}
        covariance = {"velocity": zeros["velocity"]} if state.temperature else {}
        return cls(state.time, state, 0.0, {"mean": means, "variance": zeros, "covariance": covariance})

    def advanced(self, state: Solution) -> "Moments":
        """With the step to `state`."""
        weight = (self.newest.time + state.time) / 2 - self.begin
        return Moments(self.begin, state, weight, self._with_newest(weight))

    def fields(self) -> dict[str, dict[str, Function]]:
        """By kind and name, on the global mesh. Only the root rank gets any."""
        return _gathered(self.newest, self._with_newest(self.newest.time - self.begin), everywhere=False)

    def moved(self, state: Solution) -> "Moments":
        """On the mesh of `state`, which is the newest one on that mesh."""
        dtype = self.sets["mean"]["velocity"].dtype
        sets = {
            kind: {name: each.interpolated(state.fields[name].space).to(dtype) for name, each in functions.items()}
            for kind, functions in _gathered(self.newest, self.sets, everywhere=True).items()
        }
        return replace(self, newest=state, sets=sets)

    def snapshot(self) -> dict[str, Any]:
        """It is the same for any number of ranks, of which only the root gets the values."""
        fields = self.newest.fields
        sets = {
            kind: {name: fields[name].space.index_map.gathered(values) for name, values in tensors.items()}
            for kind, tensors in self.sets.items()
        }
        return {"begin": self.begin, "weight": self.weight, "sets": sets}

    @classmethod
    def restored(cls, snapshot: dict[str, Any], state: Solution) -> "Moments":
        like = _samples(state)["velocity"]
        sets = {
            kind: {
                name: whole[:, state.fields[name].space.index_map.ids.cpu()].to(like) for name, whole in each.items()
            }
            for kind, each in snapshot["sets"].items()
        }
        return cls(snapshot["begin"], state, snapshot["weight"], sets)

    def _with_newest(self, total: float) -> Sets:
        """The sets with as much of the newest state as makes their weight `total`."""
        return _with_state(self.sets, self.newest, 1 - self.weight / total if total else 1.0)


@replayed
def _with_state(earlier: Sets, state: Solution, share: float) -> Sets:
    """The sets in which a state has this `share` of the weight."""
    samples = _samples(state)
    means, variances, covariances = earlier["mean"], earlier["variance"], earlier["covariance"]
    sets: Sets = {"mean": {}, "variance": {}, "covariance": {}}
    for name, sample in samples.items():
        sets["mean"][name], sets["variance"][name] = _updated(share, sample, means[name], variances[name])
    if covariances:
        heat = samples["temperature"], means["temperature"]
        if (nodes := state.model.cached(_temperature_nodes)) is not None:
            heat = heat[0][:, nodes], heat[1][:, nodes]
        flow = samples["velocity"], means["velocity"]
        sets["covariance"]["velocity"] = _covariance(share, flow, heat, covariances["velocity"])
    return sets


@pointwise
def _updated(share: Any, sample: Any, mean: Any, variance: Any) -> Any:
    return mean + share * (sample - mean), _covaried(share, (sample, mean), (sample, mean), variance)


def _covaried(share: Any, first: Any, second: Any, covariance: Any) -> Any:
    return (1 - share) * (covariance + share * (first[0] - first[1]) * (second[0] - second[1]))


_covariance = pointwise(_covaried)


def _samples(state: Solution) -> dict[str, Tensor]:
    """In float64 where the device has it, since one step among very many changes a mean by less than float32 holds."""
    dtype = torch.float32 if state.velocity.coefficients.is_mps else torch.float64
    return {name: field.coefficients.detach().to(dtype) for name, field in state.fields.items()}


def _gathered(state: Solution, sets: Sets, everywhere: bool) -> dict[str, dict[str, Function]]:
    """A product of coefficients means something only at the nodes, so bubbles count in the means alone."""
    found: dict[str, dict[str, Function]] = {kind: {} for kind in sets}
    for kind, tensors in sets.items():
        for name, values in tensors.items():
            field = state.fields[name]
            values = values if kind == "mean" else field.space.from_nodes(values[:, : field.space.nodal])
            if whole := replace(field, coefficients=values.to(field.coefficients)).gathered(everywhere=everywhere):
                found[kind][name] = whole
    return found


def _temperature_nodes(model: Model) -> Tensor | None:
    """The temperature's coefficient at each of the velocity's nodes, unless both have one space."""
    assert model.heat is not None
    velocity = model.momentum.space
    if velocity is model.heat.space:
        return None
    count = len(velocity.element.nodes)
    nodes = velocity.dofs.new_zeros(velocity.size)
    return nodes.index_put_((velocity.dofs[:count],), model.heat.space.dofs[:count])
