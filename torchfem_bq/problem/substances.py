"""The properties of named materials, in SI units. docs/units.md lists them with their sources."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from torchfem_bq.base.exceptions import InputError, unknown

ATMOSPHERE = 101_325.0  # Pa


class SolidProperties(NamedTuple):
    density: float
    specific_heat: float
    conductivity: float


class FluidProperties(NamedTuple):
    density: float
    specific_heat: float
    conductivity: float
    dynamic_viscosity: float
    expansion: float


# Design values near room temperature, as the library ht 1.2 lists them.
SOLIDS = {
    # From EN 12524:2000.
    "aluminium": SolidProperties(2800, 880, 160),  # alloys
    "brass": SolidProperties(8400, 380, 120),
    "copper": SolidProperties(8900, 380, 380),
    "steel": SolidProperties(7800, 450, 50),
    "stainless-steel": SolidProperties(7900, 460, 17),
    "glass": SolidProperties(2500, 750, 1.0),  # soda lime
    "concrete": SolidProperties(2200, 1000, 1.65),
    "plasterboard": SolidProperties(900, 1000, 0.25),
    "epoxy": SolidProperties(1200, 1400, 0.2),
    "pmma": SolidProperties(1180, 1500, 0.18),
    "polycarbonate": SolidProperties(1200, 1200, 0.2),
    "ptfe": SolidProperties(2200, 1000, 0.25),
    # From the ASHRAE Handbook of Fundamentals, 2013.
    "brick": SolidProperties(1920, 800, 0.895),  # fired clay
    "mineral-wool": SolidProperties(32, 840, 0.04),
    "polystyrene-foam": SolidProperties(20, 1470, 0.0355),  # moulded beads
}

# Each row has a temperature, and then the `FluidProperties` at one atmosphere, from CoolProp 8.2. Between the rows,
# a cubic spline in log T is within 2e-4 of that.
FLUIDS = {
    # Lemmon and others 2000; Lemmon and Jacobsen 2004.
    "air": (
        (200, 1.7692, 1006.8, 0.018503, 1.3334e-05, 0.0050432),
        (225, 1.5712, 1005.9, 0.020567, 1.4714e-05, 0.004472),
        (250, 1.4133, 1005.5, 0.022564, 1.6038e-05, 0.0040184),
        (275, 1.2843, 1005.7, 0.024502, 1.7311e-05, 0.003649),
        (300, 1.177, 1006.4, 0.026384, 1.8537e-05, 0.0033422),
        (325, 1.0863, 1007.5, 0.028217, 1.9722e-05, 0.0030833),
        (350, 1.0085, 1009.2, 0.030003, 2.0867e-05, 0.0028618),
        (400, 0.88231, 1014.1, 0.033453, 2.3055e-05, 0.0025025),
        (450, 0.7842, 1021.1, 0.03676, 2.5124e-05, 0.0022236),
        (500, 0.70574, 1029.9, 0.039945, 2.709e-05, 0.0020007),
        (600, 0.5881, 1051.2, 0.046011, 3.0769e-05, 0.0016668),
        (700, 0.50408, 1075.0, 0.051755, 3.4176e-05, 0.0014285),
        (800, 0.44108, 1098.7, 0.057249, 3.737e-05, 0.0012498),
        (1000, 0.35288, 1141.0, 0.067677, 4.328e-05, 0.0009998),
    ),
    # Wagner and Pruss 2002; Huber and others 2009 and 2012. It is liquid in all rows.
    "water": (
        (273.15, 999.84, 4219.4, 0.55565, 0.0017918, -6.7759e-05),
        (278.15, 999.97, 4205.0, 0.56779, 0.0015182, 1.6042e-05),
        (283.15, 999.7, 4195.2, 0.57878, 0.0013059, 8.7934e-05),
        (293.15, 998.21, 4184.1, 0.59801, 0.0010016, 0.00020681),
        (303.15, 995.65, 4179.8, 0.61439, 0.00079722, 0.00030338),
        (313.15, 992.22, 4179.4, 0.62849, 0.00065273, 0.00038548),
        (323.15, 988.04, 4181.3, 0.64062, 0.00054652, 0.00045777),
        (333.15, 983.2, 4185.0, 0.651, 0.00046604, 0.00052325),
        (343.15, 977.76, 4190.1, 0.65976, 0.00040355, 0.00058396),
        (353.15, 971.79, 4196.8, 0.66699, 0.00035405, 0.00064136),
        (363.15, 965.31, 4205.2, 0.67279, 0.00031418, 0.00069661),
        (373.15, 958.35, 4215.7, 0.67721, 0.00028158, 0.00075062),
    ),
}


def solid_properties(name: object) -> SolidProperties:
    if known := _among(name, SOLIDS):
        return SOLIDS[known]
    if _among(name, FLUIDS):
        raise InputError(f"{name} is a fluid, and a region's material must be a solid. Known: {', '.join(SOLIDS)}")
    raise unknown("material", name, SOLIDS)


def fluid_properties(name: object, temperature: float) -> FluidProperties:
    """Those at one atmosphere and a temperature in kelvin."""
    if _among(name, SOLIDS):
        raise InputError(f"{name} is a solid: give it as the material of a region with solid = true")
    if not (known := _among(name, FLUIDS)):
        return _from_coolprop(name, temperature)
    rows = np.array(FLUIDS[known])
    low, high = rows[[0, -1], 0]
    if not low <= temperature <= high:
        raise InputError(f"the properties of {known} are known from {low:g} to {high:g} K, not at {temperature:g}")
    return FluidProperties(*CubicSpline(np.log(rows[:, 0]), rows[:, 1:])(np.log(temperature)).tolist())


def _from_coolprop(name: object, temperature: float) -> FluidProperties:
    """Only the names in its own lists are passed on, since others can make it load libraries and write files."""
    try:
        from CoolProp.CoolProp import PropsSI, get_global_param_string
    except ImportError:
        advice = "Other fluids come from CoolProp: pip install 'torchfem-bq[coolprop]'"
        raise InputError(f"{unknown('material', name, FLUIDS)}. {advice}") from None
    liquids = get_global_param_string("incompressible_list_pure").split(",")
    names = {each: f"INCOMP::{each}" for each in liquids}
    names |= {each: each for each in get_global_param_string("FluidsList").split(",")}
    if not (known := _among(name, reversed(names))):
        hint = str(unknown("material", name, [*names, *FLUIDS])).partition(" Known:")[0]
        raise InputError(f"{hint} Known: {', '.join(FLUIDS)}, and the pure fluids of CoolProp")

    def at(quantity: str) -> float:
        return PropsSI(quantity, "T", temperature, "P", ATMOSPHERE, names[known])

    try:
        return FluidProperties(at("D"), at("C"), at("L"), at("V"), -at("d(D)/d(T)|P") / at("D"))
    except ValueError as error:
        cause = str(error).partition(" : PropsSI")[0]
        raise InputError(f"CoolProp has no properties of {known} at {temperature:g} K: {cause}") from None


def _among(name: object, known: Iterable[str]) -> str | None:
    """The known name that is meant. Case, spaces and hyphens do not count, and American spelling serves too."""
    if not isinstance(name, str):
        raise InputError(f'material must be a name, such as "air" or "copper", not {name!r}')

    def letters(text: str) -> str:
        return re.sub(r"[\W_]", "", text.casefold()).replace("aluminum", "aluminium")

    return next((each for each in known if letters(each) == letters(name)), None)
