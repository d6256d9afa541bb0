"""The populations in one figure, each in a colour of its own."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.image import AxesImage
from matplotlib.patches import Patch

from femfg.arrays import Array
from femfg.case.spelling import spell_count
from femfg.plots.style import COLORS, Layout, Panel, chart, count_axis, frame, label, legend, pixels
from femfg.plots.views import CREDIBLE, Views

#: A colour is full from this quantile of the densities that agents meet.
_FULL = 0.9


def populations_figure(views: Views) -> Layout:
    film, panels = views.snapshots["density"], list[Panel]()
    if views.domain.dimension > 1:
        shown = [k for k, values in enumerate(film.frames) if np.nansum(values) > 0] or [0]
        panels += [partial(_snapshot, views=views, index=k) for k in shown]
    else:
        panels += [partial(_history, views=views)] * (len(film.times) > 1)
        panels.append(partial(_profiles, views=views))
    panels += [partial(_head_counts, views=views)] * (len(views.times) > 1)
    return Layout(panels)


def full_density(views: Views) -> float:
    values = np.nan_to_num([own.films["density"].frames for own in views.populations.values()])
    values = np.sort(values[values > 0])
    return (
        float(values[np.searchsorted(values.cumsum(), _FULL * values.sum())])
        if len(values)
        else 1.0
    )


def blend(densities: Sequence[Array], full: float) -> Array:
    """RGBA of maps that are laid over each other like inks on white, with rows of y."""
    rgb = np.ones((*densities[0].T.shape, 3))
    for values, color in zip(densities, COLORS, strict=False):
        rgb *= 1 - np.nan_to_num(values.T / full).clip(0, 1)[..., None] * (
            1 - np.array(to_rgb(color))
        )
    return np.dstack([rgb, np.isfinite(densities[0].T)])


def frames_of(views: Views, index: int) -> list[Array]:
    return [own.films["density"].frames[index] for own in views.populations.values()]


def overlay(axes: Axes, views: Views, densities: Sequence[Array], title: str) -> AxesImage:
    extent, full = frame(axes, views, title), full_density(views)
    picture = axes.imshow(
        blend(densities, full), origin="lower", extent=extent, aspect=axes.get_aspect(),
        interpolation="nearest",
    )  # fmt: skip
    _key(axes, views, full)
    return picture


def _key(axes: Axes, views: Views, full: float) -> None:
    handles = [Patch(color=color) for color in COLORS[: len(views.populations)]]
    # Beside the map, which a key within it would hide.
    box, figure = axes.get_position(original=True), axes.figure
    axes.set_position((box.x0, box.y0, 0.78 * box.width, box.height))
    legend(
        axes, handles, list(views.populations), loc="upper left", handlelength=0.9,
        title=f"full at\nm = {full:.2g}", title_fontsize=8, borderaxespad=0, alignment="left",
        bbox_transform=figure.transFigure, bbox_to_anchor=(box.x0 + 0.8 * box.width, box.y1),
    )  # fmt: skip


def _snapshot(axes: Axes, views: Views, index: int) -> None:
    time = views.snapshots["density"].times[index]
    densities = [own.snapshots["density"].frames[index] for own in views.populations.values()]
    title = (
        "The populations" + f", t = {spell_count(time)}" * (len(views.times) > 1) + views.caption
    )
    overlay(axes, views, densities, title)


def _history(axes: Axes, views: Views) -> None:
    films = [own.snapshots["density"] for own in views.populations.values()]
    times, domain, full = films[0].times, views.domain, full_density(views)
    rows = np.abs(np.linspace(0, times[-1], 300)[:, None] - times).argmin(axis=1)
    extent = domain.lower[0], domain.lower[0] + domain.size[0], 0, times[-1]
    label(axes, "x", "t", "The populations")
    colored = blend([film.frames[rows].T for film in films], full)
    axes.imshow(colored, origin="lower", extent=extent, aspect="auto")
    _key(axes, views, full)


def _profiles(axes: Axes, views: Views) -> None:
    times = views.snapshots["density"].times
    index = int(np.abs(times - times[-1] / 2).argmin())
    chart(axes, "x", "m", "Densities" + f", t = {times[index]:.3g}" * (len(times) > 1))
    for (name, own), color in zip(views.populations.items(), COLORS, strict=False):
        values = own.snapshots["density"].frames[index]
        axes.plot(pixels(views.domain, len(values)), values, color=color, label=name)
    legend(axes)


def _head_counts(axes: Axes, views: Views) -> None:
    chart(axes, "t", "agents inside", "Head counts")
    for (name, own), color in zip(views.populations.items(), COLORS, strict=False):
        heads = np.array(own.summary["population"], float)
        axes.plot(views.times, heads, color=color, label=name)
        if stds := own.summary.get("population_std"):
            low, high = heads + np.outer([-CREDIBLE, CREDIBLE], np.array(stds, float))
            axes.fill_between(views.times, low.clip(0), high, color=color, alpha=0.22, lw=0)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    count_axis(axes)
    legend(axes)
