"""The density or the obstacle in motion."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.lines import Line2D
from PIL import Image

from femfg.arrays import Array
from femfg.plots.obstacle import middle, obstacle_colors
from femfg.plots.populations import blend, frames_of, full_density, overlay
from femfg.plots.style import COLORS, Sheet, chart, colors, image, legend, pixels
from femfg.plots.views import Views

_SUBJECTS = {"density": "The crowd", "obstacle": "The obstacle"}
#: A peak this many times the typical one is cut off, or the rest of the film would be dark.
_BRIEF = 1.5
#: In a room with doors, the peak is the queue. It is cut off only beyond this multiple of that.
_HEAP = 3.0


def film_colors(views: Views, name: str) -> tuple[dict[str, Any], bool]:
    """One palette for all frames, and whether some values lie above it."""
    if name == "obstacle":
        return obstacle_colors(views), False
    frames = views.films[name].frames
    palette = colors(name, frames)
    if views.domain.dimension == 1:
        return palette, False
    limit, highest = (
        _BRIEF * np.median([np.nanmax(values) for values in frames]),
        palette["norm"].vmax,
    )
    limit = max(limit, highest / 5)  # A room may be empty most of the time.
    if views.doors and highest > 0:
        # A queue is many times as dense as the crowd that comes to it, which must show too.
        top = min(highest, _HEAP * limit)
        return palette | {"norm": PowerNorm(0.5, 0.0, top)}, bool(top < highest)
    if brief := highest > limit > palette["norm"].vmin:
        palette["norm"].vmax = limit
    return palette, bool(brief)


def gif(views: Views, name: str) -> bytes:
    """In 2D and 3D, the density lies over the contours of an obstacle that stands still."""
    film, (palette, brief) = views.films[name], film_colors(views, name)
    sheet = Sheet([lambda axes: None])
    axes = sheet.panels[0]
    is_crowd = name == "density" and views.populations
    shown: list[Any] = list(film.frames)
    if is_crowd:
        shown = [frames_of(views, index) for index in range(len(shown))]
    update: Callable[[Any], object]
    if views.domain.dimension == 1:
        chart(axes, "x", name)
        x = pixels(views.domain, film.frames.shape[1])
        curves = zip(np.atleast_2d(shown[0]), COLORS, strict=False)
        lines = [axes.plot(x, values, color=color)[0] for values, color in curves]
        axes.update_datalim([(x[0], palette["norm"].vmin), (x[0], palette["norm"].vmax)])
        axes.autoscale_view()
        if is_crowd:
            legend(axes, lines, list(views.populations), loc="upper right")
        update = partial(_set_curves, lines)
    elif is_crowd:
        picture, full = overlay(axes, views, shown[0], ""), full_density(views)
        shown, update = [blend(each, full) for each in shown], picture.set_data
    else:
        extend = "max" if brief else "neither"
        picture = image(axes, views, film.frames[0], "", palette, extend=extend)
        if "obstacle" not in views.films:
            _contours(axes, middle(views.obstacles[0].found), picture.get_extent())
        shown, update = [values.T for values in shown], picture.set_data
    frames: list[Image.Image] = []
    for time, values in zip(film.times, shown, strict=True):
        update(values)
        axes.title.set_text(f"{_SUBJECTS[name]} at t = {time:.3f}{views.caption}")
        sheet.savefig(buffer := io.BytesIO(), format="tiff", dpi=120)
        # The first frame shows the whole colour bar, so its palette serves all.
        shared = frames[0] if frames and not is_crowd else None
        colored = Image.open(buffer).convert("RGB")
        frames.append(colored.quantize(palette=shared, dither=Image.Dither.NONE))
    options = {"append_images": frames[1:], "duration": 100, "loop": 0, "comment": "femfg"}
    frames[0].save(buffer := io.BytesIO(), "GIF", save_all=True, **options)
    return buffer.getvalue()


def _set_curves(lines: list[Line2D], values: Array) -> None:
    for line, row in zip(lines, np.atleast_2d(values), strict=True):
        line.set_ydata(row)


def _contours(axes: Axes, obstacle: np.ndarray, extent: Any) -> None:
    if np.nanmax(obstacle) > np.nanmin(obstacle):
        axes.contour(obstacle.T, 6, extent=extent, colors="white", linewidths=0.5, alpha=0.6)
