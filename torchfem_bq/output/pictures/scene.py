"""A flow in a PyVista plotter: a field as colours or as isosurfaces, with streamlines."""

from typing import Any

import numpy as np
import pyvista

from torchfem_bq.output.pictures.section import Range, Section, colour_map, colour_range, coloured, is_flat, surface_of
from torchfem_bq.output.pictures.style import INK, STREAMLINE


def plotter_of(grid: pyvista.DataSet, field: str | None, plane: str | None, **options: Any) -> pyvista.Plotter:
    """It shows a `field`, in the whole domain or on a `plane`, above a colour bar."""
    name = coloured(grid, field)
    section = Section.of(grid, plane) if plane is not None or is_flat(grid) else None
    limits = colour_range(*(section.surface if section else grid).get_data_range(name, "point"))
    plotter = pyvista.Plotter(**options)
    width, height = plotter.window_size
    band = min(0.09 * width / height, 0.35)
    if section:
        shown = _draw_plane(plotter, section, _colours(name, limits), band)
    else:
        shown = draw_volume(plotter, grid, name, limits, band)
    place = {"position_x": 0.34, "position_y": 0.2 * band, "width": 0.46, "height": 0.5 * band, "vertical": False}
    plotter.add_scalar_bar(mapper=shown.mapper, color=INK, n_labels=5, fmt="%.4g", label_font_size=width // 50, **place)
    label = plotter.add_text(name, position=(0.31, 0.3 * band), viewport=True, font_size=width // 90, color=INK)
    label.prop.justification_horizontal = "right"
    label.prop.justification_vertical = "center"
    return plotter


def draw_volume(
    plotter: pyvista.Plotter, grid: pyvista.DataSet, name: str, limits: Range, band: float = 0.0
) -> pyvista.Actor:
    """Return an actor that has the field's colours. A `band` at the foot stays free.

    Isosurfaces let light through, since in a pipe each one wraps the next. They would hide a solid part, so that has
    more streamlines instead.
    """
    plotter.set_background("white")
    plotter.enable_depth_peeling(12)
    colours = _colours(name, limits)
    shine = {"smooth_shading": True, "specular": 0.25, "specular_power": 25, "ambient": 0.3, "diffuse": 0.72}
    surface = surface_of(grid)
    edges = [surface.extract_feature_edges(50, boundary_edges=False, non_manifold_edges=False, manifold_edges=False)]
    view = np.array([0.45, -1, 0.38])
    is_part = False
    if "solid" in grid.cell_data and grid.cell_data["solid"].any():
        solids = surface_of(grid.extract_cells(np.flatnonzero(grid.cell_data["solid"])))
        edges.append(solids.extract_feature_edges(50, boundary_edges=False))
        # A part is seen from the side of the fluid. A solid that spans the domain would hide it, so it lets light in.
        view[:2] *= np.where(view * np.subtract(solids.center, grid.center) > 0.01 * grid.length, -1, 1)[:2]
        is_part = (np.ptp(solids.points, axis=0) < 0.9 * np.ptp(grid.points, axis=0)).sum() > 1
        plotter.add_mesh(solids, opacity=1.0 if is_part else 0.15, split_sharp_edges=True, **shine, **colours)
    for each in (each for each in edges if each.n_points):
        plotter.add_mesh(each, color=INK, line_width=3, lighting=False)
    extent = np.sort(np.ptp(grid.points, axis=0))
    is_slender = extent[2] > 2.5 * extent[1]
    isosurfaces = grid.contour(limits[0] + np.ptp(limits) * np.array([0.1, 0.3, 0.7, 0.9]), scalars=name)
    if isosurfaces.n_points and not is_part:
        plotter.add_mesh(isosurfaces, opacity=0.15 if name == "speed" or is_slender else 0.45, **shine, **colours)
    if (lines := _streamlines(grid, 12 if is_slender else 70 if is_part else 28)).n_points:
        radius = min(0.002 * grid.length, 0.012 * extent[0])
        plotter.add_mesh(lines.tube(radius=radius, n_sides=10), **shine, **colours)
    # The far walls show the field as a backdrop, and the near ones are left open.
    walls = plotter.add_mesh(surface, culling="front", opacity=0.2, lighting=False, **colours)
    plotter.add_axes(color=INK, line_width=4, viewport=(0, band, 0.18, band + 0.18))
    plotter.view_vector(view, viewup=(0, 0, 1))
    _fill_window(plotter, surface.points, band)
    return walls


def _colours(name: str, limits: Range) -> dict[str, Any]:
    return {"scalars": name, "cmap": colour_map(name), "clim": limits, "show_scalar_bar": False}


def _streamlines(grid: pyvista.DataSet, most: int) -> pyvista.PolyData:
    """They start at nodes, the faster the likelier, so that they find the fluid in a domain of any shape."""
    speed = np.asarray(grid["speed"], float)
    count = min(most, int(np.count_nonzero(speed)))
    if not count:
        return pyvista.PolyData()
    seeds = pyvista.PolyData(np.random.default_rng(0).choice(grid.points, count, replace=False, p=speed / speed.sum()))
    return grid.streamlines_from_source(
        seeds, "velocity", max_length=0.7 * grid.length, terminal_speed=1e-6 * speed.max()
    )


def _draw_plane(plotter: pyvista.Plotter, section: Section, colours: dict[str, Any], band: float) -> pyvista.Actor:
    plotter.set_background("white")
    field = plotter.add_mesh(section.surface, lighting=False, **colours)
    lift = 1e-3 * section.surface.length
    streamlines = section.streamlines()
    layers = [*((streamlines, colour, 2 * width) for colour, width in STREAMLINE), (section.outlines, INK, 4)]
    for level, (segments, colour, width) in enumerate(layers, 1):
        if len(segments):
            ends = np.pad(segments.reshape(-1, 2), ((0, 0), (0, 1)), constant_values=level * lift)
            plotter.add_mesh(pyvista.line_segments_from_points(ends), color=colour, line_width=width, lighting=False)
    plotter.enable_parallel_projection()
    plotter.view_xy()
    wide, tall = section.extent
    shape = plotter.window_size[1] / plotter.window_size[0]
    plotter.camera.parallel_scale = max(tall / (1 - 1.45 * band), wide / 0.92 * shape) / 2
    plotter.camera.SetWindowCenter(0, -0.55 * band)
    return field


def _fill_window(plotter: pyvista.Plotter, points: np.ndarray, band: float) -> None:
    """Zoom until the points just fit above a `band` at the foot of the window."""
    width, height = plotter.window_size
    projection = pyvista.array_from_vtkmatrix(
        plotter.camera.GetCompositeProjectionTransformMatrix(width / height, -1, 1)
    )
    seen = points @ projection[:, :3].T + projection[:, 3]
    seen = seen[:, :2] / seen[:, 3:]  # from -1 to 1 across the window
    zoom = min(np.array([1.86, 1.86 - 2 * band]) / np.ptp(seen, axis=0))
    plotter.camera.view_angle = 2 * np.degrees(np.arctan(np.tan(np.radians(plotter.camera.view_angle / 2)) / zoom))
    plotter.camera.SetWindowCenter(*(zoom * (seen.min(0) + seen.max(0)) / 2 - [0, band]))
