"""Each plate has a Nusselt number of its own, which a heat source between them tells apart.

A fluid at rest, with diffusivity 5 and source 3, lies between T = 4 at y = 0 and T = 1 at y = 2. Then
T = 4 - 1.5 y + 0.3 y (2 - y), which quadratic elements hold exactly. The upward flux is 4.5 + 3 y, and that of
conduction alone is 7.5.
"""

import csv

import pytest

import torchfem_bq as bq

EXACT = {"hot": 4.5 / 7.5, "volume": 7.5 / 7.5, "cold": 10.5 / 7.5}

CASE = """
[mesh]
shape = "box"
cells = [2, 3]
size = [3, 2]

[fluid]
viscosity = 1
diffusivity = 5
heat_source = 3

[boundary]
bottom.temperature = 4
top.temperature = 1

[method]
grad_div = 0

[initial]
temperature = "4 - 1.5*y + 0.3*y*(2 - y)"

[time]
step = 0.1
end = 0.2

[solver]
kernels = "torch"
tolerance = 1e-10

[output]
nusselt = ["bottom", "top"]
pictures = false
"""


def test_a_heat_source_lowers_the_hot_plates_nusselt_number_and_raises_the_cold_plates():
    mesh = bq.box([2, 3], size=[3, 2])
    fluid = bq.Fluid(viscosity=1, diffusivity=5, heat_source=3)
    walls = {"bottom": bq.Wall(temperature=4), "top": bq.Wall(temperature=1)}
    flow = bq.Flow(mesh, fluid, walls, bq.TaylorHood(grad_div=0))

    state = bq.solve_steady(flow)

    numbers = {place: float(bq.nusselt(state, "bottom", "top", at=place)) for place in EXACT}
    assert numbers == pytest.approx(EXACT, rel=1e-6)


def test_the_summary_and_the_history_give_each_plate_its_own_nusselt_number(tmp_path):
    case = tmp_path / "layer.toml"
    case.write_text(CASE)
    out = tmp_path / "out"

    summary = bq.run_case(case, out=out, quiet=True)

    in_summary = {place: summary["nusselt"][place] for place in EXACT}
    assert in_summary == pytest.approx(EXACT, rel=1e-6)

    lines = (out / "history.csv").read_text().splitlines()
    last_row = list(csv.DictReader(lines))[-1]
    columns = {"hot": "nusselt_hot", "volume": "nusselt", "cold": "nusselt_cold"}
    in_history = {place: float(last_row[column]) for place, column in columns.items()}
    assert in_history == pytest.approx(EXACT, rel=1e-6)
