"""What distinguishes one transported scalar from another."""

from dataclasses import dataclass

from torch import Tensor

from torchfem_bq.expressions.coefficient import AXES, Coefficient
from torchfem_bq.flow.fluid import Fluid
from torchfem_bq.flow.methods import Method


@dataclass(frozen=True, eq=False)
class ScalarData:
    """A scalar's `name`, that of the `quantity` whose budget it has, and its coefficients.

    `value_key` and `flux_key` name its conditions among a patch's data. Its force is `buoyancy * (scalar - reference)`.
    """

    name: str
    quantity: str
    value_key: str
    flux_key: str
    diffusivity: Coefficient
    reference: Coefficient
    lps: Coefficient
    buoyancy: Coefficient | None = None
    source: Coefficient | None = None

    def reference_value(self, like: Tensor) -> Tensor:
        return self.reference.checked(like.new_zeros(1, 1)).sum()


def scalars_of(fluid: Fluid, method: Method, dim: int) -> list[ScalarData]:
    """The scalars that a fluid carries."""
    if fluid.diffusivity is None:
        return []
    variables = (*AXES[:dim], "t")
    buoyancy = fluid.buoyancy
    if isinstance(buoyancy, str) and buoyancy == "up":
        buoyancy = [0.0] * (dim - 1) + [1.0]
    temperature = ScalarData(
        name="temperature",
        quantity="heat",
        value_key="temperature",
        flux_key="heat_flux",
        diffusivity=Coefficient("fluid.diffusivity", fluid.diffusivity, (*variables, "T")),
        reference=Coefficient("fluid.reference_temperature", fluid.reference_temperature, ()),
        lps=Coefficient("method.lps_temperature", getattr(method, "lps_temperature", 0.0), ("h", "speed")),
        buoyancy=None if buoyancy is None else Coefficient("fluid.buoyancy", buoyancy, variables, dim),
        source=None if fluid.heat_source is None else Coefficient("fluid.heat_source", fluid.heat_source, variables),
    )
    return [temperature]
