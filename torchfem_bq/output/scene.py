"""The picture of a flow: temperature as colours or isosurfaces, with streamlines."""

import numpy as np
import pyvista

INK = "#1d2330"
Range = tuple[float, float]
_RIM = {"feature_edges": False, "non_manifold_edges": False, "manifold_edges": False}
_STILL = 1e-4  # of the largest speed: slower fluid, such as a frozen one, gets no streamlines


def coloured(grid: pyvista.DataSet, field: str | None = None) -> tuple[str, np.ndarray]:
    """The name and the values of what the colours show: by default the temperature, or else the speed."""
    field = field or ("temperature" if "temperature" in grid.point_data else "velocity")
    values = np.asarray(grid.point_data[field])
    if values.ndim == 1:
        return field, values
    return "speed" if field == "velocity" else f"|{field}|", np.linalg.norm(values, axis=1)


def is_flat(grid: pyvista.DataSet) -> bool:
    return bool(np.ptp(grid.points[:, 2]) == 0)


def window_size(grid: pyvista.DataSet, width: int) -> list[int]:
    """A window in the proportions of the domain, with room for the colour bar."""
    if not is_flat(grid):
        return [width, width]
    wide, tall = np.ptp(grid.points[:, :2], axis=0)
    return [width, int(width * np.clip(0.92 * tall / wide + 0.135, 0.3, 1.1))]


def draw(
    plotter: pyvista.Plotter,
    grid: pyvista.DataSet,
    limits: Range | None = None,
    caption: str = "",
    field: str | None = None,
) -> None:
    """Put the fields of `grid` in `plotter`, with the colours of one `field` spanning `limits`."""
    name, values = coloured(grid, field)
    low, high = limits or (float(values.min()), float(values.max()))
    if high - low <= 1e-12 * abs(high):
        low = low - 0.5
        high = high + 0.5
    unit = 2.0 ** np.floor(np.log2(high - low) - 12)  # exact in binary, so that a label of 0 is not 1e-16
    low = np.round(low / unit) * unit
    high = np.round(high / unit) * unit
    grid = grid.copy(deep=False)
    grid.point_data[name] = values
    detail = 3 if grid.n_cells < 1000 else 2 if grid.n_cells < 30_000 else 1
    surface = grid.extract_surface(nonlinear_subdivision=detail, algorithm="dataset_surface")
    text = 0.022 * plotter.window_size[0]
    band = min(0.09 * plotter.window_size[0] / plotter.window_size[1], 0.35)
    colours = {
        "scalars": name,
        "cmap": "RdBu_r" if name == "temperature" else "viridis",
        "clim": (low, high),
        "scalar_bar_args": {
            "title": "",
            "color": INK,
            "vertical": False,
            "position_x": 0.34,
            "position_y": 0.2 * band,
            "width": 0.46,
            "height": 0.5 * band,
            "n_labels": 5,
            "fmt": "%.4g",
            "label_font_size": int(0.9 * text),
        },
    }
    plotter.set_background("white")
    if is_flat(grid):
        _draw_plane(plotter, grid, surface, colours, band)
    else:
        _draw_volume(plotter, grid, surface, colours)
    label = plotter.add_text(name, position=(0.31, 0.3 * band), viewport=True, font_size=int(text / 2), color=INK)
    label.prop.justification_horizontal = "right"
    label.prop.justification_vertical = "center"
    if caption:
        plotter.add_text(caption, position="upper_left", font_size=int(text / 2), color=INK)


def _draw_plane(
    plotter: pyvista.Plotter, grid: pyvista.DataSet, surface: pyvista.PolyData, colours: dict, band: float
) -> None:
    plotter.add_mesh(surface, lighting=False, **colours)
    lift = (0, 0, 1e-3 * grid.length)
    outlines = [part.extract_feature_edges(**_RIM) for part in (surface, *_regions(surface))]
    if "liquid_fraction" in surface.point_data:
        outlines.append(surface.contour([0.5], scalars="liquid_fraction"))
    for outline in (outline for outline in outlines if outline.n_points):
        plotter.add_mesh(outline.translate(lift), color=INK, line_width=4, lighting=False)
    lines = _plane_streamlines(surface)
    if lines.n_points:
        plotter.add_mesh(lines.translate(lift), color=INK, line_width=2.5, opacity=0.75, lighting=False)
    plotter.enable_parallel_projection()
    plotter.view_xy()
    wide, tall = np.ptp(grid.points[:, :2], axis=0)
    half = max(tall / (1 - 1.45 * band), wide / 0.92 * plotter.window_size[1] / plotter.window_size[0]) / 2
    plotter.camera.parallel_scale = half
    plotter.camera.SetWindowCenter(0, -0.55 * band)


def _regions(grid: pyvista.DataSet) -> list[pyvista.DataSet]:
    marks = (np.asarray(grid.cell_data[name]) for name in grid.cell_data if name.startswith("region:"))
    return [grid.extract_cells(np.flatnonzero(mark)) for mark in marks if mark.any()]


def _plane_streamlines(grid: pyvista.DataSet) -> pyvista.PolyData:
    """Evenly spaced streamlines, from matplotlib: VTK's leave whole vortices out."""
    from matplotlib.figure import Figure

    low = grid.points.min(0).astype(float)
    extent = np.ptp(grid.points, axis=0).astype(float)
    shape = np.maximum(400 * extent[:2] / extent.max(), 40).astype(int)
    image = pyvista.ImageData(dimensions=(*shape, 1), spacing=(*extent[:2] / (shape - 1), 1), origin=low).sample(grid)
    speed = np.linalg.norm(image["velocity"], axis=1)
    if not speed.any():
        return pyvista.PolyData()
    u, v = (np.ma.array(image["velocity"][:, i], mask=speed <= _STILL * speed.max()) for i in range(2))
    x, y = (low[i] + np.linspace(0, extent[i], shape[i]) for i in range(2))
    density = np.maximum(1.3 * extent[:2] / np.sqrt(extent[0] * extent[1]), 0.5)
    streams = Figure().subplots().streamplot(x, y, u.reshape(shape[::-1]), v.reshape(shape[::-1]), density=density)
    paths = streams.lines.get_segments()
    if not paths:
        return pyvista.PolyData()
    ends = np.vstack([np.repeat(path, 2, axis=0)[1:-1] for path in paths])
    return pyvista.line_segments_from_points(np.column_stack([ends, np.full(len(ends), low[2])]))


def _draw_volume(plotter: pyvista.Plotter, grid: pyvista.DataSet, surface: pyvista.PolyData, colours: dict) -> None:
    low, high = colours["clim"]
    shine = {"smooth_shading": True, "specular": 0.25, "specular_power": 25, "ambient": 0.3, "diffuse": 0.72}
    # The far walls show the field as a backdrop, and the near ones are left open.
    plotter.add_mesh(surface, culling="front", opacity=0.25, lighting=False, **colours)
    edges = surface.extract_feature_edges(50, boundary_edges=False, non_manifold_edges=False, manifold_edges=False)
    if edges.n_points:
        plotter.add_mesh(edges, color=INK, line_width=3, lighting=False)
    if "solid" in grid.cell_data and grid.cell_data["solid"].any():
        solids = grid.extract_cells(np.flatnonzero(grid.cell_data["solid"]))
        corners = solids.extract_surface(algorithm="dataset_surface").extract_feature_edges(50, boundary_edges=False)
        if corners.n_points:
            plotter.add_mesh(corners, color=INK, line_width=3, lighting=False)
    levels = low + (high - low) * np.array([0.1, 0.3, 0.7, 0.9])
    surfaces = grid.contour(levels, scalars=colours["scalars"])
    if surfaces.n_points:
        plotter.add_mesh(surfaces, **shine, **colours)

    speed = np.linalg.norm(grid["velocity"], axis=1)
    if speed.max() > 0:
        box = np.reshape(grid.bounds, (3, 2))
        seeds = box[:, 0] + np.ptp(box, axis=1) * np.random.default_rng(0).uniform(0.15, 0.85, (28, 3))
        lines = grid.streamlines_from_source(
            pyvista.PolyData(seeds), "velocity", max_length=0.7 * grid.length, terminal_speed=1e-6 * speed.max()
        )
        if lines.n_points:
            plotter.add_mesh(lines.tube(radius=0.002 * grid.length, n_sides=10), **shine, **colours)
    plotter.view_vector((0.45, -1, 0.38), viewup=(0, 0, 1))
    _fill_window(plotter, surface.points)


def _fill_window(plotter: pyvista.Plotter, points: np.ndarray) -> None:
    """Zoom until the points just fit above the colour bar."""
    width, height = plotter.window_size
    projection = pyvista.array_from_vtkmatrix(
        plotter.camera.GetCompositeProjectionTransformMatrix(width / height, -1, 1)
    )
    seen = points @ projection[:, :3].T + projection[:, 3]
    seen = seen[:, :2] / seen[:, 3:]  # from -1 to 1 across the window
    zoom = min(np.array([1.86, 1.66]) / np.ptp(seen, axis=0))
    plotter.camera.view_angle = 2 * np.degrees(np.arctan(np.tan(np.radians(plotter.camera.view_angle / 2)) / zoom))
    plotter.camera.SetWindowCenter(*(zoom * (seen.min(0) + seen.max(0)) / 2 - [0, 0.1]))
