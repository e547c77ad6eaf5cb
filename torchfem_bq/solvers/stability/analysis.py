"""The stability of a steady state, or its critical value, with all that may be asked for besides."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from torchfem_bq.base.exceptions import InputError, integer
from torchfem_bq.flow.model import Model
from torchfem_bq.flow.solution import Solution
from torchfem_bq.solvers.stability.critical import critical_spectrum
from torchfem_bq.solvers.stability.gradients import critical_variation, eigenvalue_variations, has_gradient
from torchfem_bq.solvers.stability.leading import Spectrum, leading
from torchfem_bq.solvers.stability.modes import Eigenmodes, as_fields, described, note_spurious, peak
from torchfem_bq.solvers.stability.pencil import Pencil, refuse_shape
from torchfem_bq.solvers.stability.wavenumbers import least_stable
from torchfem_bq.solvers.stability.waves import checked_wavenumber

Curve = dict[str, list[float]]
Wavenumbers = float | Iterable[float] | None


def stability(
    model: Model,
    start: Solution | None = None,
    *,
    count: int = 6,
    wavenumber: Wavenumbers = None,
    adjoint: bool = False,
) -> Eigenmodes:
    """The `count` leading eigenvalues and modes of the steady state nearest to `start`, whether it is stable or not."""
    count = integer("count", count, 1, 100)
    wavenumbers = _checked(model, wavenumber, adjoint)
    steady = Pencil(model, start)

    def spectrum_at(wavenumber: float | None, count: int = 1) -> Spectrum:
        pencil = steady.waving(wavenumber)
        return Spectrum(pencil, leading(pencil, count))

    spectrum, curve = _chosen(model, wavenumbers, count, spectrum_at, lambda each: -each.values[0].value.real)
    result = _described(spectrum, bool(wavenumbers), curve, adjoint)
    if not (adjoint and has_gradient(steady)):
        return result
    variations = eigenvalue_variations(spectrum.pencil, spectrum.values, spectrum.adjoints)
    return replace(result, eigenvalues=result.eigenvalues + variations)


def critical_value(
    model_at: Callable[[float], Model],
    guess: float,
    start: Solution | None = None,
    *,
    count: int = 6,
    callback: Callable[[float, complex], object] | None = None,
    wavenumber: Wavenumbers = None,
    adjoint: bool = False,
) -> Eigenmodes:
    """The same for `model_at(value)` at the `critical` value near `guess`. See `critical.critical_spectrum`."""
    count = integer("count", count, 1, 100)
    model = model_at(guess) if wavenumber is not None else None
    wavenumbers = [] if model is None else _checked(model, wavenumber, adjoint)
    tried: list[tuple[float, float]] = []  # the values of the last search, each with its growth rate

    def checked_model(value: float) -> Model:
        model = model_at(value)
        _checked(model, None, adjoint)
        return model

    def note(value: float, eigenvalue: complex) -> None:
        tried.append((value, eigenvalue.real))
        if callback:
            callback(value, eigenvalue)

    def spectrum_at(wavenumber: float | None, count: int = 1) -> Spectrum:
        """A search starts on the steady state that the last one has ended on."""
        nonlocal guess, start
        tried.clear()
        spectrum = critical_spectrum(checked_model, guess, start, count, note, wavenumber)
        if spectrum.critical and not spectrum.is_fold and wavenumber:
            guess = spectrum.critical
            start = spectrum.pencil.state
        return spectrum

    def margin(spectrum: Spectrum) -> float:
        """A flow that is unstable below its critical value is so first at the highest one."""
        critical = spectrum.critical
        assert critical is not None
        value, growth = min(tried, key=lambda each: abs(abs(each[0] / critical - 1) - 0.01))
        return critical * np.sign(growth * (value - critical))

    spectrum, curve = _chosen(model, wavenumbers, count, spectrum_at, margin)
    result = _described(spectrum, bool(wavenumbers), curve, adjoint)
    if adjoint and spectrum.critical and has_gradient(spectrum.pencil):
        return replace(result, critical=spectrum.critical + critical_variation(spectrum, model_at))
    return result


def _checked(model: Model, wavenumber: Any, adjoint: bool) -> list[float]:
    if not adjoint:
        refuse_shape(model, "give adjoint=True")
    given = wavenumber.tolist() if hasattr(wavenumber, "tolist") else wavenumber
    if given is None:
        return []
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError("the list of wavenumbers is empty")
    wavenumbers = [checked_wavenumber(model, each) for each in listed]
    return wavenumbers if len(listed) == 1 else [abs(each) for each in wavenumbers]  # Those of -k are conjugates.


def _chosen(
    model: Model | None,
    wavenumbers: list[float],
    count: int,
    spectrum_at: Callable[..., Spectrum],
    margin: Callable[[Spectrum], float],
) -> tuple[Spectrum, Curve | None]:
    """The spectrum to report on, with so many eigenvalues, and the curve if there are several wavenumbers."""
    if model is None or len(set(wavenumbers)) < 2:
        return spectrum_at(next(iter(wavenumbers), None), count), None
    spectrum, curve = least_stable(spectrum_at, margin, wavenumbers, are_whole=model.mesh.axisymmetric)
    return replace(spectrum, values=leading(spectrum.pencil, count)) if count > 1 else spectrum, curve


def _described(spectrum: Spectrum, is_waving: bool, curve: Curve | None, adjoint: bool) -> Eigenmodes:
    pencil = spectrum.pencil
    wavenumber = pencil.wavenumber if is_waving else None
    result = replace(described(pencil, spectrum.values), critical=spectrum.critical, wavenumber=wavenumber, curve=curve)
    note_spurious(result)
    if not adjoint:
        return result
    scales = (peak(pencil, ritz.mode).conjugate() for ritz in spectrum.values if ritz.mode is not None)
    return replace(result, adjoint_modes=[as_fields(pencil, each * next(scales)) for each in spectrum.adjoints])
