"""The defaults of earlier releases, which a run that began with them keeps."""

from typing import Any

from torchfem_bq.output.migration import DEFAULTS
from torchfem_bq.problem.methods import TaylorHood

Defaults = dict[tuple[str, ...], Any]  # values by the tables that lead to them and their key


def spell_out_defaults(tables: dict[str, Any], case: Any, release: int) -> None:
    """Add to the `tables` what that `release` did where they say nothing. `case` is their checked form."""
    defaults = _first_defaults(case) if release < 2 else {}
    if release < DEFAULTS:
        defaults |= second_defaults(case)
    for (*parents, key), value in defaults.items():
        table = tables
        for parent in parents:
            table = table.setdefault(parent, {})
        table.setdefault(key, value)


def _first_defaults(case: Any) -> Defaults:
    defaults: Defaults = {("method", "heat_convection"): "skew"}
    if case.method.scheme in ("taylor-hood", "mini"):
        defaults["method", "grad_div"] = 0
    if case.time:
        defaults["time", "scheme"] = "pressure-correction"
    for name, table in (case.boundary or {}).items():
        if table.velocity == "outflow":
            defaults["boundary", name, "hydrostatic"] = False
    return defaults


def second_defaults(case: Any) -> Defaults:
    """The defaults of the first two releases that differ from today's and matter for a case."""
    defaults: Defaults = {}
    scalars = case.scalar or {}
    for name, table in (case.boundary or {}).items():
        is_open = table.velocity not in (None, "no-slip", "slip")
        lacks_heat = case.fluid.diffusivity is not None and table.temperature is None
        if is_open and (lacks_heat or scalars.keys() - (table.scalars or {}).keys()):
            defaults["boundary", name, "ambient"] = False
    laws = [case.method.lps_velocity, case.method.lps_temperature, *(table.lps for table in scalars.values())]
    if case.method.scheme == TaylorHood.scheme and any(laws):
        defaults["method", "lps_coarse_degree"] = (case.method.degree or TaylorHood.degree) - 1
    return defaults
