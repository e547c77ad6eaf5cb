import math

import numpy as np
import pytest

import torchfem_bq as bq
from torchfem_bq.solvers.branches.interval import Interval

BRATU = 8 * 1.19967864**2 / math.cosh(1.19967864) ** 2  # The slab folds where u tanh(u) = 1.
PLATES = {"bottom": bq.Wall(temperature=0.5), "top": bq.Wall(temperature=-0.5)}
CELL = bq.box([2, 1])


def block(source):
    """Its temperature is uniform, and a root of the source."""
    return bq.Flow(CELL, bq.Fluid(1, 1, heat_source=source))


def slab(source, mesh=CELL, wall=0.0, **properties):
    fluid = bq.Fluid(**(properties or {"viscosity": 1, "diffusivity": 1}), heat_source=source)
    return bq.Flow(mesh, fluid, dict.fromkeys(["left", "right"], bq.Wall(temperature=wall)), bq.TaylorHood(degree=5))


def special(points, branch=1):
    return [(point.kind, point.value) for point in points if point.kind and point.branch == branch]


def expected(*pairs, **tolerance):
    return [(kind, pytest.approx(value, **tolerance)) for kind, value in pairs]


def mean(point):
    return float(bq.mean_temperature(point.state))


@pytest.mark.slow
def test_thermal_runaway_is_followed_from_zero_through_its_fold_until_it_has_all_but_returned():
    mesh = bq.box([4, 1], size=[1, 0.1])
    points = bq.follow_branch(lambda rate: slab(f"{rate}*exp(T)", mesh), 0, 10, steps=5)
    assert special(points) == expected(("fold", BRATU), rel=1e-6)
    fold = next(index for index, point in enumerate(points) if point.kind)
    assert [point.growing for point in points] == [0] * (fold + 1) + [1] * (len(points) - fold - 1)
    assert 0 < points[-1].value < 0.1 and abs(points[fold].eigenvalue) < 0.01
    for point in points[1:]:
        u = math.acosh(math.exp(float(point.state.temperature([0.5, 0.05])) / 2))
        assert point.value == pytest.approx(8 * u**2 / math.cosh(u) ** 2, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "last"), [(0.8, 1), (1, -0.1)])
def test_two_folds_that_lie_close_together_are_both_found_in_either_direction(first, last):
    points = bq.follow_branch(lambda heating: block(f"{heating} - (T^3 - 3*T^2 + 2.9*T)"), first, last, steps=3)
    folds = np.polyval([1, -3, 2.9, 0], 1 + np.sign(last - first) * np.array([-1, 1]) * (0.1 / 3) ** 0.5)
    assert special(points) == expected(("fold", folds[0]), ("fold", folds[1]), rel=1e-6)
    assert (points[0].value, points[-1].value) == (first, last)
    for point in points:
        assert np.polyval([1, -3, 2.9, 0], mean(point)) == pytest.approx(point.value, abs=1e-5)


@pytest.mark.slow
def test_a_closed_loop_is_followed_once_if_it_may_go_back_behind_its_start():
    def circle(value):
        return block(f"1 - ({value})^2 - (T - 2)^2")

    start = circle(0).state(temperature=3)
    points = bq.follow_branch(circle, 0, 2, start, back_to=-2, steps=3)
    assert special(points) == expected(("fold", 1), ("fold", -1), rel=1e-5)


@pytest.mark.slow
def test_the_sides_of_a_pitchfork_from_a_field_that_is_zero_end_where_they_join_it_again():
    points = bq.follow_branch(lambda value: block(f"(1 - ({value})^2)*T - T^3"), -1.5, 1.4, steps=5, switch=True)
    assert special(points) == expected(("branch", -1), ("branch", 1), abs=1e-5)
    assert {point.branch for point in points} == {1, 2, 3}
    assert special(points, 2) == expected(("branch", 1), abs=1e-3)
    sides = [point for point in points if point.branch > 1]
    assert [mean(point) ** 2 + point.value**2 for point in sides] == pytest.approx([1] * len(sides), abs=1e-3)
    assert min(map(mean, sides)) < -0.9 and max(map(mean, sides)) > 0.9 and not any(each.growing for each in sides)


@pytest.mark.slow
def test_the_side_of_a_pitchfork_turns_at_a_branch_point_and_leads_onto_the_stem():
    def flow(value):
        return block(f"({value} - 1)*T - T^3")

    points = bq.follow_branch(flow, 1.25, 0, flow(1.25).state(temperature=0.5), steps=3, switch=True)
    assert special(points) == expected(("branch", 1), abs=1e-3)
    ends = {point.branch: (point.value, round(mean(point), 5), point.growing) for point in points}
    assert sorted(ends.values()) == [(0, 0, 0), (1.25, -0.5, 0), (1.25, 0, 1)]


@pytest.mark.slow
def test_branches_that_cross_exchange_their_stability():
    points = bq.follow_branch(lambda value: block(f"({value} - 0.13)*T - T^2"), 1, -1, steps=3, switch=True)
    assert special(points) == expected(("branch", 0.13), abs=1e-6)
    ends = {point.branch: (point.value, round(mean(point), 6), point.growing) for point in points}
    assert sorted(ends.values()) == [(-1, -1.13, 1), (-1, 0, 0), (1, 0.87, 0)]


def test_a_hopf_point_has_its_angular_frequency():
    def flow(value):
        scalars = {"a": bq.Scalar(1, source=f"{value}*a - 7*b"), "b": bq.Scalar(1, source=f"{value}*b + 7*a")}
        walls = dict.fromkeys(["left", "right"], bq.Wall(scalars={"a": 0, "b": 0}))
        return bq.Flow(CELL, bq.Fluid(1), walls, bq.TaylorHood(degree=4), scalars=scalars)

    first, hopf, last = bq.follow_branch(flow, 9, 11, steps=1)
    assert (hopf.kind, hopf.value, hopf.frequency) == ("hopf", pytest.approx(math.pi**2, 1e-5), pytest.approx(7))
    assert (first.growing, last.growing) == (0, 2)


@pytest.mark.slow
def test_the_fold_is_the_same_in_si_units_by_the_temperature_of_the_walls():
    """Frank-Kamenetskii's number is the source at the wall times width^2 / (conductivity times 5 K)."""
    mesh = bq.box([2, 1], size=[2e-3, 1e-3])
    water = {"density": 1e3, "specific_heat": 4e3, "conductivity": 0.6, "dynamic_viscosity": 1e-3}

    def flow(wall):
        return slab("1e6*exp((T - 300)/5)", mesh, wall, **water, reference_temperature=300)

    fold = 300 + 5 * math.log(BRATU * 0.6 * 5 / (1e6 * 4e-6))
    assert special(bq.follow_branch(flow, 302, 310, steps=3)) == expected(("fold", fold), abs=1e-3)


@pytest.mark.slow
def test_the_parameter_may_move_the_mesh():
    points = bq.follow_branch(lambda width: slab("exp(T)", bq.box([2, 1], size=[width, 1])), 1.7, 3, steps=3)
    assert special(points) == expected(("fold", BRATU**0.5), rel=1e-5)


@pytest.mark.slow
def test_a_kink_in_the_data_is_passed():
    points = bq.follow_branch(lambda value: block(f"1 + 9*max({value} - 0.43, 0) - T"), 0, 0.6, steps=3)
    assert not special(points) and mean(points[-1]) == pytest.approx(1 + 9 * 0.17)


@pytest.mark.slow
def test_a_branch_whose_data_give_out_ends_with_a_notice():
    def flow(value):
        return bq.Flow(CELL, bq.Fluid(f"abs({value} - 0.5) - 0.2", 1, heat_source="1 - T"))

    with pytest.warns(bq.Notice, match=r"cannot be followed beyond 0\.2999.*viscosity"):
        bq.follow_branch(flow, 0, 1, steps=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mesh", "degree", "within"),
    [
        (bq.box([3, 2], size=[2 * 2**0.5, 1], periodic=["x"]), 4, 2e-3),
        (bq.box([8, 4], size=[2 * 2**0.5, 1], periodic=["x"], cell_type="triangle"), 2, 0.03),
    ],
    ids=["quadrilaterals", "coarse triangles"],
)
def test_rolls_that_can_shift_and_drift_grow_from_their_onset_as_theory_has_it(mesh, degree, within):
    """Between slip plates, Nu = 1 + 2 (1 - onset / Ra) to first order (Malkus and Veronis 1958)."""
    walls = {side: bq.Wall(velocity="slip", temperature=wall.temperature) for side, wall in PLATES.items()}

    def layer(rayleigh):
        return bq.Flow(mesh, bq.Fluid(1, 1, buoyancy=[0, rayleigh]), walls, bq.TaylorHood(degree=degree))

    points = bq.follow_branch(layer, 640, 700, steps=2, switch=True)
    assert special(points) == expected(("branch", 27 * math.pi**4 / 4), rel=within)
    rolls = [point for point in points if point.branch > 1]
    assert {point.branch for point in rolls} == {2} and not special(points, 2)
    assert rolls[-1].value == 700 and rolls[-1].eigenvalue.real < -0.3
    nusselt = float(bq.nusselt(rolls[-1].state, "bottom", "top"))
    assert nusselt - 1 == pytest.approx(2 * (1 - rolls[0].value / 700), rel=0.04)


def tilted(degrees, rayleigh):
    buoyancy = [rayleigh * math.sin(math.radians(degrees)), rayleigh * math.cos(math.radians(degrees))]
    return bq.Flow(bq.box(3), bq.Fluid(1, 1, buoyancy=buoyancy), PLATES, bq.TaylorHood(degree=4))


@pytest.mark.slow
def test_a_slightly_imperfect_branch_point_is_crossed_but_a_plain_imperfection_is_followed():
    """The square has its onset at Ra 2585.02 (Mizushima 1995)."""
    with pytest.warns(bq.Notice, match="imperfect"):
        points = bq.follow_branch(lambda rayleigh: tilted(0.01, rayleigh), 2450, 2700, steps=5)
    assert special(points) == expected(("branch", 2585.02), rel=5e-4)
    points = bq.follow_branch(lambda rayleigh: tilted(1, rayleigh), 2000, 3000, steps=4)
    assert not special(points) and not any(point.growing for point in points)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ((1, 1, None), "another value"),
        ((1, math.inf, None), "finite"),
        ((1, "2", None), "finite"),
        ((1, 2, 1.5), "below"),
    ],
)
def test_an_interval_that_leads_nowhere_is_refused(values, cause):
    with pytest.raises(bq.InputError, match=cause):
        Interval.checked(*values)


def test_steps_go_by_factors_unless_the_values_may_change_their_sign():
    assert Interval.checked(-1, -100, None).value(0.5) == pytest.approx(-10)
    assert Interval.checked(1, 101, -1).value(0.5) == pytest.approx(51)


def test_a_parameter_that_changes_the_cells_or_ends_in_bad_data_is_refused():
    with pytest.raises(bq.InputError, match="at 3: the parameter changes the cells"):
        bq.follow_branch(lambda cells: bq.Flow(bq.box(round(cells)), bq.Fluid(1)), 2, 3)
    with pytest.raises(bq.InputError, match=r"at -1: .*viscosity"):
        bq.follow_branch(lambda viscosity: bq.Flow(CELL, bq.Fluid(viscosity)), 1, -1)
