"""The figure of the obstacle, with its error bar."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize

from femfg.arrays import Array
from femfg.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    Layout,
    Panel,
    chart,
    colors,
    history,
    image,
    legend,
    pixels,
    widened,
)
from femfg.plots.views import ObstacleView, Views

#: Credibly below the mean, undecided, and credibly above it.
_VERDICTS = {"cmap": ListedColormap([BLUE, "white", ORANGE]), "norm": Normalize(-1.5, 1.5)}


def obstacle_figure(views: Views, scene: Array | None = None) -> Layout:
    """`scene` is a rendered view of b. A b that depends on time gets a row for each knot."""
    obstacles = views.obstacles
    if views.domain.dimension == 1:
        return Layout(_curves(views))
    if len(obstacles) > 1:
        rows = [_maps(views, obstacle) for obstacle in obstacles]
        return Layout(
            [panel for row in rows for panel in row], len(rows[0]) if len(rows[0]) > 1 else None
        )
    panels = _maps(views, obstacles[0])
    if views.domain.dimension == 3:
        panels[1:1] = [partial(_slice, views=views, axis=axis) for axis in (1, 0)]
    if scene is not None:
        panels.append(partial(_scene, pixels=scene, views=views))
    return Layout(panels)


def obstacle_colors(views: Views) -> dict[str, Any]:
    known = [b for o in views.obstacles for b in (o.found, o.truth) if b is not None]
    return _scaled(views, colors("obstacle", *known))


def middle(values: Array) -> Array:
    """A map as it is, or the slice halfway up a volume."""
    return values[:, :, values.shape[2] // 2] if values.ndim == 3 else values


def _scaled(views: Views, palette: dict[str, Any]) -> dict[str, Any]:
    return widened(palette) if views.positive else palette


def _maps(views: Views, obstacle: ObstacleView) -> list[Panel]:
    found, where = obstacle.found, _when(obstacle) + views.caption

    def panel(values: Array, title: str, palette: dict[str, Any]) -> Panel:
        return lambda axes: image(axes, views, middle(values), title + where, palette)

    panels = [panel(found, "Recovered obstacle b", obstacle_colors(views))]
    if bar := obstacle.error_bar:
        spreads = colors("std", *(o.error_bar.std for o in views.obstacles if o.error_bar))
        spreads = _scaled(views, spreads)
        if type(spreads["norm"]) is Normalize:  # From 0, so that an even one looks even.
            spreads["norm"].vmin = 0
        mean = np.nanmean(found)
        signs = 0 * found + (bar.lower > mean) - (bar.upper < mean)
        panels.append(panel(bar.std, "Standard deviation of b", spreads))
        panels.append(partial(_credible, views=views, signs=middle(signs), where=where))
    if obstacle.truth is not None:
        errors = colors(
            "error", *(o.found - o.truth for o in views.obstacles if o.truth is not None)
        )
        panels.append(panel(found - obstacle.truth, "Recovered − true", errors))
    return panels


def _credible(axes: Axes, views: Views, signs: Array, where: str) -> None:
    picture = image(axes, views, signs, f"b against its mean, at 95 %{where}", _VERDICTS)
    assert picture.colorbar
    picture.colorbar.set_ticks([-1, 0, 1], labels=["below", "unsure", "above"])


def _slice(axes: Axes, views: Views, axis: int) -> None:
    domain, found = views.domain, views.obstacles[0].found
    title = f"b at {'xyz'[axis]} = {domain.lower[axis] + domain.size[axis] / 2:g}"
    values = found.take(found.shape[axis] // 2, axis)
    image(axes, views, values, title, obstacle_colors(views), (1 - axis, 2))


def _scene(axes: Axes, pixels: Array, views: Views) -> None:
    name = "log b" if views.positive else "b"
    title = f"{name} as a relief" if views.domain.dimension == 2 else f"Level surfaces of {name}"
    box = axes.get_position()  # It needs no room for labels.
    axes.set_position(
        (box.x0 - box.width / 6, box.y0 - box.height / 6, box.width * 1.2, box.height * 7 / 6)
    )
    axes.imshow(pixels)
    axes.set_title(title, y=1.0, fontsize=11)
    axes.set_axis_off()


def _curves(views: Views) -> list[Panel]:
    first = views.obstacles[0]
    panels: list[Panel] = [partial(_curve, views=views, obstacle=o) for o in views.obstacles]
    if film := views.films.get("obstacle"):
        palette = obstacle_colors(views)
        panels.append(lambda axes: history(axes, views, film, "b over time", palette))
    if first.truth is not None:
        panels.append(partial(_errors, views=views))
    return panels


def _curve(axes: Axes, views: Views, obstacle: ObstacleView) -> None:
    x = pixels(views.domain, len(obstacle.found))
    chart(axes, "x", "b", f"Recovered obstacle{_when(obstacle)}")
    axes.plot(x, obstacle.found, color=BLUE, label="recovered")
    if bar := obstacle.error_bar:
        axes.fill_between(x, bar.lower, bar.upper, color=BLUE, alpha=0.22, lw=0, label="95 % band")
    if obstacle.truth is not None:
        axes.plot(x, obstacle.truth, "--", color=ORANGE, label="true")
    if bar or obstacle.truth is not None:
        legend(axes)


def _errors(axes: Axes, views: Views) -> None:
    chart(axes, "x", "recovered − true", "Error")
    for obstacle in views.obstacles:
        found, bar, single = obstacle.found, obstacle.error_bar, len(views.obstacles) == 1
        x, style = pixels(views.domain, len(found)), {"color": GREY} if single else {}
        assert obstacle.truth is not None
        axes.plot(x, found - obstacle.truth, label=_when(obstacle).lstrip(", "), **style)  # type: ignore[arg-type]
        if bar and single:
            axes.fill_between(x, found - bar.upper, found - bar.lower, color=BLUE, alpha=0.22, lw=0)
    if len(views.obstacles) > 1:
        legend(axes)


def _when(obstacle: ObstacleView) -> str:
    return "" if obstacle.time is None else f", t = {obstacle.time:.3g}"
