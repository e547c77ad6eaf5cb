"""What a drawn problem is made of: a layout, and features. Each is written once, in the plain frame.

Every module of `flow.terms` needs a feature here. Its formulas multiply what they add by the strength `s`, which
gradients are taken by.
"""

from collections.abc import Callable
from typing import NamedTuple

import torchfem_bq as bq

LID = "16*X^2*(1 - X)^2*4*Z*(1 - Z)"
PROFILE = "4*Y*(1 - Y)*4*Z*(1 - Z)"
SPEED = {"length": 1, "time": -1}
FORCE = {"length": 1, "time": -2}
PRESSURE = {"length": 2, "time": -2}
TABLES = {"k": bq.Table([-3, 0.1, 9], [0.5, 1, 2])}


def plates(problem, hot="bottom", cold="top"):
    problem.walls[hot]["temperature"] = problem.temperature(0.5)
    problem.walls[cold]["temperature"] = problem.temperature(-0.5)


def slip(problem, *names):
    for name in names:
        problem.walls[name]["velocity"] = "slip"


def cavity(problem):
    """A lid, a slip floor, and a hot and a cold side."""
    plates(problem, "left", "right")
    slip(problem, "bottom")
    problem.walls["top"]["velocity"] = problem.vector([LID, 0], **SPEED)
    problem.start["temperature"] = "0.5 - X"


def tank(problem):
    """Slip walls all round, heated from below."""
    plates(problem)
    slip(problem, *problem.walls)


def ring(problem):
    """The same between two curved walls. The mesh is bent after its parts have been named."""
    plates(problem)
    slip(problem, "bottom", "top")
    problem.start["temperature"] = "1.5 - hypot(X, Y) + A*X*sin(pi*hypot(X, Y))/4"


def channel(problem):
    """A given inflow, an outflow, a slip floor and a hot ceiling."""
    slip(problem, "bottom")
    problem.walls["top"]["temperature"] = problem.temperature(0.5)
    problem.walls["left"]["velocity"] = problem.vector([PROFILE, 0], **SPEED)
    problem.walls["left"]["temperature"] = problem.temperature("Y^2/2")
    problem.walls["right"]["velocity"] = "outflow"
    problem.start |= {"velocity": [PROFILE, 0], "temperature": "Y^2/2"}


def chimney(problem):
    """Open at both ends, into still fluid."""
    plates(problem, "left", "right")
    problem.walls["right"]["temperature"] = problem.temperature(0.25)
    for name in ("bottom", "top"):
        problem.walls[name] |= {"velocity": "outflow", "hydrostatic": False}
    problem.start["temperature"] = "0.5 - X/4"


def layer(problem):
    """Periodic along X, between a slip floor and a ceiling that goes with any stream."""
    plates(problem)
    slip(problem, *(name for name in problem.walls if name != "top"))
    if problem.frame.stream:
        problem.walls["top"]["velocity"] = problem.velocity([0, 0])
    problem.start["temperature"] = "0.5 - Y + A*cos(2*pi*X)*sin(pi*Y)"


def sea(problem):
    """Periodic along all axes, with a shear wave."""
    problem.start |= {"velocity": [0, "A*sin(2*pi*X)"], "temperature": "A*cos(2*pi*X)"}


LAYOUTS = {each.__name__: each for each in (cavity, tank, ring, channel, chimney, layer, sea)}
PERIODIC = {"ring": "x", "layer": "x", "sea": "xyz"}
SLIP_FLOOR = {"cavity", "tank", "ring", "channel", "layer"}
FREE_FLOOR = {"cavity", "channel"}  # It has no temperature.
WALLED = set(LAYOUTS) - {"sea"}
STRAIGHT = WALLED - {"ring"}


class Feature(NamedTuple):
    """It tries a `module` of terms, suits some `layouts` and `methods`, and may look the same from a stream.

    One that needs `si` units gives the fluid a density and a specific heat, and the frame a temperature in kelvin.
    """

    add: Callable
    module: str = ""
    layouts: set = set(LAYOUTS)  # noqa: RUF012
    methods: tuple = ("taylor-hood", "mini", "hdiv", "dg")
    galilean: bool = False
    si: bool = False


FEATURES = {}


def feature(*arguments, **options):
    def register(add):
        FEATURES[add.__name__] = Feature(add, *arguments, **options)

    return register


TAYLOR_HOOD = ("taylor-hood",)
CONFORMING = ("taylor-hood", "mini")


@feature("buoyancy", WALLED, galilean=True)
def buoyancy(problem):
    problem.fluid["buoyancy"] = problem.vector([0, "s"], degree=-1, **FORCE)


@feature("coriolis")
def rotation(problem):
    problem.fluid["rotation"] = problem.spin("s*(1 + Y*(1 - Y))")


@feature("drag")
def darcy(problem):
    problem.fluid["darcy"] = problem.number("s*(1 + TH^2)", time=-1)


@feature("drag")
def forchheimer(problem):
    problem.fluid["forchheimer"] = problem.number("2*s", length=-1)


@feature("drag", STRAIGHT)
def porous_region(problem):
    problem.regions["bed"] = "X > 2/3", {"darcy": problem.number("20*s", time=-1)}


@feature("friction", SLIP_FLOOR)
def friction(problem):
    problem.walls["bottom"]["friction"] = problem.number("0.3*s", mass=1, **SPEED)


@feature("traction", SLIP_FLOOR, galilean=True)
def wind(problem):
    problem.walls["bottom"]["traction"] = problem.vector(["0.05*A*s*sin(pi*X)^2", 0], mass=1, length=2, time=-2)


@feature("traction", FREE_FLOOR)
def marangoni(problem):
    problem.walls["bottom"]["marangoni"] = problem.number("0.05*s*X*(1 - X)", mass=1, length=3, time=-2, degree=-1)


@feature("robin", FREE_FLOOR)
def heat_transfer(problem):
    problem.walls["bottom"]["heat_transfer"] = problem.number("0.2*s", heat=1, **SPEED)
    problem.walls["bottom"]["ambient_temperature"] = problem.temperature("0.3*s")


@feature("sources", FREE_FLOOR)
def radiation(problem):
    problem.walls["bottom"]["heat_flux"] = problem.number("0.02*s*(2 - (1 + TH)^4)", heat=1, degree=1, **SPEED)


@feature("sources", WALLED, galilean=True)
def gravity(problem):
    problem.fluid["force"] = problem.vector([0, "-10*s"], **FORCE)


@feature("sources", galilean=True)
def stirring(problem):
    problem.fluid["force"] = problem.vector([0, "A*s*cos(2*pi*X)*cos(2*S)"], **FORCE)


@feature("sources", WALLED, galilean=True)
def cold_water(problem):
    problem.fluid["force"] = problem.vector([0, "s*(TH + 0.2)^2"], **FORCE)


@feature("sources", galilean=True)
def heater(problem):
    problem.fluid["heat_source"] = problem.number("A*s*(1 + sin(2*pi*X))", heat=1, degree=1, time=-1)


@feature("sources", galilean=True)
def reaction(problem):
    problem.fluid["heat_source"] = problem.number("-2*s*TH^3", heat=1, degree=1, time=-1)


@feature("sources", {"channel", "cavity"})
def plume(problem):
    """It is too narrow for the mesh, which a notice must say in any units."""
    source = problem.number("s*exp(-((X - 0.3)^2 + (Y - 0.5)^2)/0.01)", trace=1, time=-1)
    problem.scalars["dye"] = {"diffusivity": problem.number(2e-3, length=2, time=-1), "source": source}
    problem.walls["left"]["scalars"] = {"dye": 0}
    problem.start["dye"] = 0


@feature("buoyancy", WALLED - {"ring", "chimney"}, galilean=True)
def salt(problem):
    weight = problem.vector([0, "-0.5*s"], trace=-1, **FORCE)
    problem.scalars["dye"] = {"diffusivity": problem.number(0.03, length=2, time=-1), "buoyancy": weight}
    problem.walls["top"]["scalars"] = {"dye": problem.number(0.5, trace=1)}
    problem.start["dye"] = "0.5 + A*cos(2*pi*X)*cos(pi*Y/2)"


@feature("inflow", {"chimney"})
def draught(problem):
    problem.fluid["force"] = problem.vector([0, "s"], **FORCE)
    problem.walls["bottom"]["ambient_temperature"] = problem.temperature("-0.2*s")


@feature("inflow", {"channel"})
def bare_inlet(problem):
    del problem.walls["left"]["temperature"]


@feature("melting", WALLED)
def melting(problem):
    frame = problem.frame
    latent = problem.number("0.5*s", heat=1, mass=-1, degree=1, constant=True)
    start = frame.zero - 0.6 * frame.degree
    problem.fluid["melting"] = bq.Melting(
        temperature=start, width=frame.degree, latent_heat=latent, drag=0.1 / frame.time
    )


@feature("heat_capacity", STRAIGHT - {"chimney"}, CONFORMING)
def block(problem):
    conducting = {"diffusivity": problem.number("0.2*s", length=2, time=-1), "heat_capacity": problem.number("3*s")}
    problem.regions["block"] = "1/3 < X < 2/3 and 1/3 < Y < 2/3", {"solid": True, **conducting}


@feature("", {"cavity", "tank", "channel", "layer"}, CONFORMING)
def baffle(problem):
    problem.plates["baffle"] = "abs(X - 1/3) < 1e-6 and Y < 2/3"


@feature("diffusion", methods=("taylor-hood", "mini", "hdiv"), galilean=True)
def thinning(problem):
    rate = f"strain_rate*{problem.frame.time!r}"
    problem.fluid["viscosity"] = problem.number(f"NU*(1 + s*({rate})^2)^-0.25", length=2, time=-1)
    problem.fluid["stress"] = "symmetric"


@feature("sources", galilean=True)
def viscous_heating(problem):
    problem.fluid["heat_source"] = problem.number(
        f"s*NU*(strain_rate*{problem.frame.time!r})^2", heat=1, degree=1, time=-1
    )


@feature("friction", SLIP_FLOOR)
def quadratic_friction(problem):
    speed = f"speed/{problem.frame.unit(**SPEED)!r}"
    problem.walls["bottom"]["friction"] = problem.number(f"s*(0.1 + 3*{speed})", mass=1, **SPEED)


@feature("diffusion", methods=("taylor-hood", "mini", "hdiv"), galilean=True)
def viscosity_law(problem):
    problem.fluid["viscosity"] = problem.number("NU*exp(-s*TH/2)", length=2, time=-1)
    problem.fluid["stress"] = "symmetric"


@feature(layouts={"cavity", "channel", "chimney"})
def creeping(problem):
    problem.fluid["inertia"] = False


@feature("grad_div", methods=CONFORMING, galilean=True)
def grad_div(problem):
    problem.method["grad_div"] = 0.1 * problem.frame.unit(length=2, time=-1)


@feature("local_projection", methods=TAYLOR_HOOD)
def lps(problem):
    law = f"s*h/(2*speed + {0.1 * problem.frame.unit(**SPEED)!r})"
    problem.method |= {"lps_velocity": problem.with_strength(law), "lps_temperature": problem.with_strength(law)}


@feature(methods=TAYLOR_HOOD, galilean=True)
def eddies(problem):
    problem.method |= {"smagorinsky": 0.2, "turbulent_prandtl": 0.85}


@feature(layouts={"sea"}, galilean=True)
def shear_alone(problem):
    """No scalar then keeps the steps short."""
    problem.start["temperature"] = 0


@feature(galilean=True)
def skew(problem):
    problem.method["heat_convection"] = "skew"


@feature("", {"channel"})
def flow_rate(problem):
    problem.walls["left"]["flow_rate"] = problem.number("0.5*s*(1 + S)", length=problem.dim, time=-1)


@feature("pressures", {"chimney"}, si=True)
def fan(problem):
    rate = f"flow_rate/{problem.frame.unit(length=problem.dim, time=-1)!r}"
    problem.walls["bottom"]["fan"] = problem.number(f"s*(0.4 - 0.5*{rate} - 0.2*({rate})^2)", mass=1, **PRESSURE)
    problem.walls["top"]["pressure"] = problem.number("0.1*s*(1 - S)", mass=1, **PRESSURE)


@feature("sources", STRAIGHT - {"chimney"}, CONFORMING, si=True)
def chip(problem):
    conductivity = problem.number("0.4*s*k(TH)", heat=1, length=2, time=-1)
    power = problem.number("0.02*s*k(10*S - 2)", heat=1, degree=1, length=problem.dim, time=-1)
    stored = {"density": 2 * problem.fluid["density"], "specific_heat": 1.5 * problem.fluid["specific_heat"]}
    data = {"solid": True, "conductivity": conductivity, "power": power, **stored}
    problem.regions["block"] = "1/3 < X < 2/3 and 1/3 < Y < 2/3", data


@feature("contact", {"cavity", "tank", "channel", "layer"}, CONFORMING, si=True)
def thin_wall(problem):
    problem.plates["baffle"] = "abs(X - 1/3) < 1e-6 and Y < 2/3"
    problem.inner["baffle"] = {"contact_resistance": problem.number("5*s", heat=-1, length=-1, time=1)}


@feature("radiation", FREE_FLOOR, si=True)
def grey_walls(problem):
    problem.walls["bottom"]["emissivity"] = problem.number("s*(0.5 + X/4)")
    problem.walls["top"]["emissivity"] = problem.number("0.8*s")
