"""Conditions on openings that are solved as given, but are not what an engineer means."""

import pytest
from support import notices

import torchfem_bq as bq


@pytest.mark.parametrize("key", ["temperature", "ambient_temperature"])
def test_an_inlet_that_drains_the_tube_around_it_gets_a_notice(key):
    mesh = bq.box([3, 8], size=[0.003, 0.05]).axisymmetric().with_region("tube", "x > 0.002")
    mesh = mesh.with_boundary("in", "y < 1e-9 and x < 0.002").with_boundary("out", "y > 0.0499 and x < 0.002")
    ends = {"in": bq.Wall(flow_rate=5e-7, **{key: 293.15}), "out": bq.Outflow()}
    tube = {"tube": bq.Region(solid=True, material="copper", power=1)}
    with notices() as said:
        bq.solve_steady(bq.Flow(mesh, bq.Fluid(material="water", reference_temperature=293.15), ends, regions=tube))
    assert any("also holds the solid" in text for text in said) == (key == "temperature")


@pytest.mark.parametrize("hydrostatic", [False, True])
@pytest.mark.parametrize(
    ("ambient", "sides", "is_wrong"), [(1, "bottom top", True), (0, "bottom top", False), (1, "top", False)]
)
def test_a_chimney_whose_outside_is_not_at_the_reference_gets_a_notice(hydrostatic, ambient, sides, is_wrong):
    openings = dict.fromkeys(sides.split(), bq.Outflow(hydrostatic=hydrostatic, ambient_temperature=ambient))
    with notices() as said:
        bq.Flow(bq.box(2), bq.Fluid(1, 1, buoyancy="up"), openings)
    assert any("the draught is wrong" in text for text in said) == is_wrong
