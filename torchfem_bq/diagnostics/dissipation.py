"""The Nusselt numbers that the dissipation rates imply, and the Reynolds number."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfem_bq.codegen.formula import Sums
from torchfem_bq.codegen.pointwise import pointwise
from torchfem_bq.diagnostics.norms import root
from torchfem_bq.diagnostics.nusselt import Plates, Scales
from torchfem_bq.flow.boundaries.openings import fluid_passes
from torchfem_bq.flow.form import AtPoints, applied
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.flow.term import SourceTerm, SplitTerm
from torchfem_bq.flow.timescales import reaction_matrix

COLUMNS = ("nusselt_kinetic", "nusselt_thermal", "reynolds")


class Dissipation:
    """What viscosity, drag and conduction dissipate. That of the stabilisation is left out, so that it shows as a gap.

    Attributes:
        is_layer: Whether all the heat that enters by one plate leaves by the other, through one cross-section. Only
            then must the Nusselt numbers agree.
    """

    def __init__(self, plates: Plates, start: Solution) -> None:
        self._model = model = start.model
        self._plates = plates
        closed = _only_plates_pass_heat(start, plates)
        volume = model.whole_quadrature.measure
        self.is_layer = closed and all(abs(area * plates.height / volume - 1) < 1e-3 for area in plates.areas)
        self._thermal = 1.0 if closed and _are_uniform(model) else math.nan
        self._buoyancy = _sole_buoyancy(start, plates.direction)
        # Along a curved slip wall, only the symmetric stress does no work.
        self._symmetric = float(not model.momentum.symmetric_stress and model.momentum.slips_on_curve)

    def numbers(self, state: Solution, scales: Scales) -> dict[str, Tensor]:
        """Those of the `COLUMNS`. A Nusselt number is NaN in a flow that has no such identity."""
        model = self._model
        assert model.heat is not None
        fluid = state.evaluated
        whole = state.evaluated_on(model.heat)
        velocity = fluid.u.value
        friction = model.momentum.diffusivity(fluid), model.momentum.diffusion(fluid).parts
        sums = _integrals(
            (fluid.points.weights, *friction, velocity, fluid.u.grad, self._symmetric),
            (whole.points.weights, model.heat.diffusion(whole).parts, whole.T.grad),
            self._plates.direction[:, None, None],
        )
        if (matrix := reaction_matrix(model.momentum, fluid)) is not None:
            sums[0] += ((matrix * velocity * velocity[:, None]).sum((0, 1)) * fluid.points.weights).sum()
        totals = model.mesh.communicator.sum(sums).unbind()
        measures = fluid.points.measure, whole.points.measure
        kinetic, thermal, square = _numbers(
            totals, measures, tuple(scales), self._plates.height, self._buoyancy, self._thermal
        )
        return dict(zip(COLUMNS, (kinetic, thermal, root(square).reshape(()))))


@pointwise
def _integrals(fluid: Any, heat: Any, direction: Any) -> Any:
    weights, viscosity, friction, velocity, shear, symmetric = fluid
    all_weights, diffusion, gradient = heat
    stress = applied(friction, AtPoints(None, shear)).grad + shear.swapaxes(0, 1) * (symmetric * viscosity)
    conducted = applied(diffusion, AtPoints(None, gradient)).grad[0]
    return Sums(
        weights * (stress * shear).sum((0, 1)),
        all_weights * (conducted * gradient[0]).sum(0),
        -all_weights * (direction * conducted).sum(0),
        weights * (velocity * velocity).sum(0),
        weights * viscosity,
    )


@pointwise
def _numbers(totals: Any, measures: Any, scales: Any, height: Any, buoyancy: Any, thermal: Any) -> Any:
    viscous, diffusive, conducted, speed_squared, viscosity = totals
    fluid, whole = measures
    _, difference, conduction = scales
    return Sums(
        (viscous / buoyancy + conducted) / (whole * conduction),
        thermal * diffusive * height / (difference * whole * conduction),
        speed_squared * fluid * (height / viscosity) * (height / viscosity),
    )


def _only_plates_pass_heat(start: Solution, plates: Plates) -> bool:
    model = start.model
    assert model.heat is not None
    if fluid_passes(model, start.time) or any(term.on_cells for term in model.heat.sources_and_sinks):
        return False
    on_plates = torch.isin(model.heat.conducting_facets, torch.cat(list(map(model.mesh.facets, plates.names))))
    return not model.mesh.communicator.any(not on_plates.all())[0]


def _are_uniform(model: Model) -> bool:
    """Whether each wall that passes heat has one temperature, or one heat flux, at all times."""
    assert model.heat is not None
    values = not any(value.variables for value in model.heat.wall_values.values())
    fluxes = model.heat.sources_and_sinks
    return values and all(term.constant and not any(each.variables for each in term.data) for term in fluxes)


def _sole_buoyancy(start: Solution, direction: Tensor) -> float:
    """The buoyancy along `direction`, if it is uniform, has no other component, and is all that drives the flow."""
    model = start.model
    fields = start.evaluated
    terms = model.momentum.sources_and_sinks
    driving = [
        term for term in terms if isinstance(term, SourceTerm) or not (isinstance(term, SplitTerm) and term.on_cells)
    ]
    moving = any(patch.kind in ("prescribed", "outflow") for patch in model.patches)
    if moving or len(driving) != 1 or not driving[0].on_cells or any(each.variables for each in driving[0].data):
        return math.nan
    force = driving[0].buoyancy(fields).get("temperature")
    if force is None or force.numel() != len(direction):
        return math.nan
    buoyancy = float(force.flatten() @ direction)
    return buoyancy if abs(buoyancy) > (1 - 1e-6) * float(force.norm()) else math.nan
