import torch

import torchfem_bq as bq
from torchfem_bq.expressions.coefficient import Coefficient
from torchfem_bq.flow.data.manufactured import Manufacture


def test_the_derived_force_and_source_are_those_worked_out_on_paper():
    fluid = bq.Fluid("1 + T", "T^2", buoyancy=[0, 3], reference_temperature=1)
    exact = {"velocity": ["t*y^2", "x"], "pressure": "x*y", "temperature": "y"}
    forced = Manufacture(bq.box(1)._triangulation, exact).fluid(fluid)
    points = torch.rand(2, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    (x, y), t = points, 0.7
    # The buoyancy is balanced by a term of its own.
    force = torch.stack([y**2 + 2 * t * x * y - t * (2 + 4 * y) + y, t * y**2 + x])
    assert torch.allclose(Coefficient("", forced.force, "xyt", 2)(points, t=t), force)
    assert torch.allclose(Coefficient("", forced.heat_source, "xyt")(points, t=t), x - 2 * y)
