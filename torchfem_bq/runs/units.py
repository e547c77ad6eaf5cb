"""The units of the results of a run in SI units."""

from collections.abc import Iterable

from torchfem_bq.flow.model import Model
from torchfem_bq.problem.units import KELVIN

_PROPERTIES = {
    "density": "kg/m^3",
    "specific_heat": "J/(kg K)",
    "conductivity": "W/(m K)",
    "dynamic_viscosity": "Pa s",
    "expansion": "1/K",
}
_TEMPERATURES = ("temperature", "mean_temperature", "temperature_range")
_TEMPERATURES_BY_NAME = ("wall_temperature", "region_temperature", "bulk_temperature")


def units_of(model: Model, columns: Iterable[str]) -> dict[str, str]:
    """By the name of a key in the summary, of a field, or of one of the history's `columns`."""
    is_plane = model.mesh.dim == 2
    is_kelvin = model.fluid.material is not None or model.fluid.reference_temperature > KELVIN
    units = {
        **dict.fromkeys(("time", "dt"), "s"),
        "length": "m",
        **dict.fromkeys(("velocity", "speed", "rms_velocity"), "m/s"),
        "vorticity": "1/s",
        "pressure": "Pa",
        "kinetic_energy": "m^2/s^2",
        "enstrophy": "1/s^2",
        "stream_function": "m^2/s",
        "volume_flow": "m^2/s" if is_plane else "m^3/s",
        "force": "N/m" if is_plane else "N",
        **dict.fromkeys(("heat_flow", "radiative_flow", "carried_heat", "generated_heat"), "W/m" if is_plane else "W"),
        **dict.fromkeys((*_TEMPERATURES, *_TEMPERATURES_BY_NAME), "K" if is_kelvin else "K or \u00b0C"),
    }
    for column in columns:
        quantity = column.split("_", 2)[2] if column.startswith("probe_") else column
        if key := next((key for key in ("heat_flow", "radiative_flow", "force") if column.startswith(f"{key}_")), None):
            units[column] = units[key]
        elif quantity in ("pressure", "temperature", "velocity_x", "velocity_y", "velocity_z"):
            units[column] = units[quantity.partition("_")[0]]
    return units | _PROPERTIES
