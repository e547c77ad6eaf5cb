"""What a picture shows of a grid: one field's values, on a flat domain or on a slice through a volume."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyvista
from matplotlib.figure import Figure

from torchfem_bq.base.exceptions import InputError, unknown
from torchfem_bq.output.pictures.cutting import cut

Range = tuple[float, float]

_AXES = "xyz"
_RIM = {"feature_edges": False, "non_manifold_edges": False, "manifold_edges": False}
_STILL = 1e-4  # of the largest speed: slower fluid, such as a frozen one, gets no streamlines
_ROUNDING = 1e-14  # of the speed that the pressure could cause: slower fluid is drawn at rest
_MOST_PIECES = 150_000  # that curved cells are cut into


def coloured(grid: pyvista.DataSet, field: str | None) -> str:
    """The name of the point data that the colours show. The size of a vector is added to them, and so is the "speed".

    By default they show the temperature, or else the speed.
    """
    velocity = grid.point_data["velocity"]
    if "pressure" in grid.point_data and np.square(velocity).max() < _ROUNDING**2 * np.ptp(grid.point_data["pressure"]):
        grid.point_data["velocity"] = velocity = np.zeros_like(velocity)
    grid.point_data["speed"] = np.linalg.norm(velocity, axis=1)
    field = field or ("temperature" if "temperature" in grid.point_data else "velocity")
    if field not in grid.point_data:
        raise unknown("field", field, grid.point_data)
    if field == "velocity":
        return "speed"
    if grid.point_data[field].ndim == 1:
        return field
    grid.point_data[f"|{field}|"] = np.linalg.norm(grid.point_data[field], axis=1)
    return f"|{field}|"


def colour_map(name: str) -> str:
    return "RdBu_r" if name.startswith("temperature") else "viridis"


def colour_range(low: float, high: float) -> Range:
    """Never empty, and exact in binary, so that a label of 0 is not 1e-16."""
    if high - low <= 1e-12 * abs(high):
        return (low - 0.5, high + 0.5) if high else (0.0, 1.0)
    unit = 2.0 ** np.floor(np.log2(high - low) - 12)
    return float(np.round(low / unit) * unit), float(np.round(high / unit) * unit)


def is_flat(grid: pyvista.DataSet) -> bool:
    return bool(np.ptp(grid.points[:, 2]) == 0)


def surface_of(grid: pyvista.DataSet) -> pyvista.PolyData:
    """Its faces, with curved ones cut into pieces."""
    detail = 1 + int(math.log(_MOST_PIECES / grid.n_points, 4))
    return grid.extract_surface(nonlinear_subdivision=min(max(detail, 1), 3), algorithm="dataset_surface")


def liveliest_slice(grid: pyvista.DataSet) -> str:
    """Of the three planes through the middle, the one along which the most fluid moves."""

    def motion(axis: str) -> float:
        plane = grid.slice(normal=axis, origin=_place(grid, axis)[1])
        return float(np.square(np.delete(plane["velocity"], _AXES.index(axis), 1)).sum()) if plane.n_points else -1.0

    return max("yxz", key=motion)


@dataclass(frozen=True, eq=False)
class Section:
    """A `surface` of triangles in the plane z = 0, whose `axes` stand for two of the domain's, at some `place`."""

    surface: pyvista.PolyData
    axes: str = "xy"
    place: str = ""

    @classmethod
    def of(cls, grid: pyvista.DataSet, plane: str | None) -> "Section":
        """A `plane` is such as "y=0.5", or "y" for the middle. Only a volume has any."""
        if plane is None:
            return cls(surface_of(grid).triangulate())
        if is_flat(grid):
            raise InputError("the domain is flat, so it has no slices")
        normal, origin = _place(grid, plane)
        surface = cut(grid, normal, origin)
        place = f"{_AXES[normal]} = {_rounded(origin[normal], grid):g}"
        if not surface.n_cells:
            raise InputError(f"the plane {place} does not cut the domain")
        along = [*np.delete(np.arange(3), normal), normal]
        surface.points = surface.points[:, along] * [1, 1, 0]
        surface.point_data["velocity"] = surface.point_data["velocity"][:, along] * [1, 1, 0]
        return cls(surface, _AXES.replace(_AXES[normal], ""), place)

    @property
    def extent(self) -> np.ndarray:
        return np.ptp(self.surface.points[:, :2], axis=0).astype(float)

    @cached_property
    def outlines(self) -> np.ndarray:
        """Segments along the domain's edge, the regions' and a melting front, (segments, 2, 2)."""
        surface = self.surface
        marks = (np.asarray(surface.cell_data[name]) for name in surface.cell_data if name.startswith("region:"))
        regions = [surface.extract_cells(np.flatnonzero(mark)) for mark in marks if mark.any()]
        lines = [part.extract_feature_edges(**_RIM) for part in (surface, *regions)]
        if "liquid_fraction" in surface.point_data:
            lines.append(surface.contour([0.5], scalars="liquid_fraction"))
        segments = [each.points[each.lines.reshape(-1, 3)[:, 1:], :2] for each in lines if each.n_points]
        return np.concatenate([np.empty((0, 2, 2)), *segments])

    def velocities(self, shape: np.ndarray) -> list[np.ndarray]:
        """x, y, u and v at the centres of a grid of this shape. Where no fluid moves, u and v are masked."""
        spacing = self.extent / shape
        origin = self.surface.points[:, :2].min(0) + spacing / 2
        image = pyvista.ImageData(dimensions=(*shape, 1), spacing=(*spacing, 1), origin=(*origin, 0))
        velocity = image.sample(self.surface)["velocity"].reshape(*shape[::-1], 3)
        still = np.linalg.norm(velocity, axis=2) <= _STILL * self.surface["speed"].max()
        lines = (origin[axis] + spacing[axis] * np.arange(shape[axis]) for axis in range(2))
        return [*lines, *(np.ma.array(velocity[..., axis], mask=still) for axis in range(2))]

    def streamlines(self) -> np.ndarray:
        """Segments of evenly spaced ones, from matplotlib: VTK's leave whole vortices out."""
        extent = self.extent
        x, y, u, v = self.velocities(np.maximum(400 * extent / extent.max(), 40).astype(int))
        density = np.clip(1.1 * extent / np.sqrt(extent.prod()), 0.4, 4)
        paths = Figure().subplots().streamplot(x, y, u, v, tuple(density)).lines.get_segments()
        return np.concatenate([np.empty((0, 2, 2)), *(np.stack([path[:-1], path[1:]], 1) for path in paths)])


def _place(grid: pyvista.DataSet, plane: str) -> tuple[int, list[float]]:
    """A plane's normal axis, and a point on it. That is a little off, since VTK cannot cut along a face."""
    axis, equals, value = (part.strip() for part in str(plane).lower().partition("="))
    origin = list(grid.center)
    try:
        normal = list(_AXES).index(axis)
        position = float(value) if equals else origin[normal]
    except ValueError:
        raise InputError(f'a slice is a plane such as "y=0.5", or "y" for the middle, not {plane!r}') from None
    low, high = grid.bounds[2 * normal : 2 * normal + 2]
    slack = 1e-6 * (high - low)
    if not low - slack <= position <= high + slack:
        span = f"{axis} = {_rounded(low, grid):g} to {_rounded(high, grid):g}"
        raise InputError(f"the plane {plane} is outside the domain, which spans {span}")
    origin[normal] = min(max(position, low) + slack, high - slack)
    return normal, origin


def _rounded(coordinate: float, grid: pyvista.DataSet) -> float:
    return round(coordinate, 4 - math.ceil(math.log10(grid.length))) + 0.0
