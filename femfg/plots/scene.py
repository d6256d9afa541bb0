"""PyVista views of a field: a relief in 2D, level surfaces in 3D.

Without OpenGL, VTK takes the whole process down with it. So only a `RenderPool` calls this, in a
process of its own, and does without the view if that fails.
"""

import functools

import numpy as np
import pyvista

from femfg.arrays import Array
from femfg.plots.style import COLORMAPS


def render(values: Array, size: Array) -> Array | None:
    """The picture as RGB pixels, or None if this machine cannot draw it."""
    flat = values.ndim == 2
    values = values[::2, ::2] if flat else values
    spacing = size / size.max() / values.shape
    grid = pyvista.ImageData(dimensions=(*values.shape, 1)[:3], spacing=(*spacing, 1)[:3])
    low, high = np.nanmin(values), np.nanmax(values)
    grid["b"] = (values.ravel(order="F") - low) / ((high - low) or 1)
    cells = grid.extract_points(np.isfinite(grid["b"]), adjacent_cells=False)
    style = {
        "scalars": "b",
        "cmap": COLORMAPS["obstacle"],
        "clim": (0, 1),
        "show_scalar_bar": False,
    }
    plotter = _plotter(flat)
    if flat:
        relief = cells.warp_by_scalar("b", factor=0.35, normal=(0, 0, 1))
        plotter.add_mesh(relief, name="b", smooth_shading=True, ambient=0.25, **style)
    else:
        surfaces = cells.contour([0.2, 0.5, 0.8], scalars="b")
        plotter.add_mesh(surfaces, name="b", opacity=0.75, smooth_shading=True, **style)
        plotter.add_mesh(grid.outline(), name="outline", color="grey")
    plotter.camera.view_angle = 30
    plotter.view_vector((0.55, -1.0, 0.8), viewup=(0, 0, 1), render=False)
    plotter.camera.zoom(1.25 if flat else 1.0)
    plotter.render()
    pixels = np.array(plotter.screenshot())
    return pixels if np.ptp(pixels) > 0 else None


def warm_up(dimension: int) -> None:
    """The first view of a process opens OpenGL and compiles its shaders."""
    render(np.indices((6,) * dimension).sum(axis=0, dtype=float), np.ones(dimension))


@functools.cache
def _plotter(flat: bool) -> pyvista.Plotter:
    plotter = pyvista.Plotter(off_screen=True, window_size=[580, 460])
    plotter.add_axes(xlabel="x", ylabel="y", zlabel="b" if flat else "z")
    return plotter
