"""The figure of a room: its doors and b, the tracks over the flow, and the head count."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from femfg.arrays import Array
from femfg.plots.obstacle import middle, obstacle_colors
from femfg.plots.style import (
    BLUE,
    DOOR_COLORS,
    ORANGE,
    Layout,
    Panel,
    chart,
    colors,
    count_axis,
    frame,
    history,
    image,
    legend,
    pixels,
)
from femfg.plots.views import CREDIBLE, Views

#: More tracks than this, or more positions, would hide each other.
_TRACKS, _POSITIONS = 80, 8000
_ARROWS = 20
#: Head counts that differ from the model's by more than this factor are of another population.
_SAME_POPULATION = 1.5


def room_figure(views: Views) -> Layout:
    drawers = [_corridor, _paths] if views.domain.dimension == 1 else [_room, _flow]
    counted = views.tracks or len(views.times) > 1
    if views.summary.get("population") and counted and "forecast" not in views.summary:
        drawers.append(head_count)
    panels: list[Panel] = [partial(drawer, views=views) for drawer in drawers]
    return Layout(panels)


def _room(axes: Axes, views: Views) -> None:
    obstacle = views.obstacles[0]
    title = f"The room and b{' at t = 0' * (obstacle.time is not None)}{views.caption}"
    image(axes, views, middle(obstacle.found), title, obstacle_colors(views))
    _door_legend(axes, views)


def _flow(axes: Axes, views: Views) -> None:
    assert views.flow is not None
    domain, flow = views.domain, views.flow[:2]
    title = f"Tracks over the {_made(views)} flow" if views.tracks else "The mean flow"
    extent = frame(axes, views, title + views.caption)
    floor = np.where(np.isfinite(flow[0].T), 1.0, np.nan)
    axes.imshow(
        floor, "gray", vmin=0, vmax=1, origin="lower", extent=extent, aspect=axes.get_aspect()
    )
    _draw_tracks(axes, [points[:, :2] for _, points in _pieces(views)], ORANGE)

    stride = max(flow.shape[1:]) // _ARROWS
    chosen = slice(stride // 2, None, stride)
    x, y = (pixels(domain, flow.shape[1 + axis], axis)[chosen] for axis in (0, 1))
    arrows = flow[:, chosen, chosen]
    # The few fastest, as in a door, would leave all other arrows too short to see.
    speeds = np.hypot(*arrows)
    if not (usual := float(f"{np.nanquantile(speeds, 0.9):.1g}")) > 0:
        return
    arrows = arrows / np.maximum(speeds / (1.5 * usual), 1)
    quiver = axes.quiver(
        x, y, *arrows.swapaxes(1, 2), color="0.1", angles="xy", scale_units="xy", pivot="middle",
        scale=usual * _ARROWS / domain.size[:2].max(), width=0.004, zorder=2.5,
    )  # fmt: skip
    box = axes.get_position(original=True)
    axes.quiverkey(
        quiver, box.x1 - 0.05 * box.width, box.y0 - 0.15 * box.height, usual, f"speed {usual:g}",
        coordinates="figure", labelpos="W", fontproperties={"size": 8.5},
    )  # fmt: skip


def _corridor(axes: Axes, views: Views) -> None:
    found = views.obstacles[0].found
    chart(axes, "x", "b", "The corridor and b")
    x = pixels(views.domain, len(found))
    axes.plot(x, found, color=BLUE)
    if bar := views.obstacles[0].error_bar:
        axes.fill_between(x, bar.lower, bar.upper, color=BLUE, alpha=0.22, lw=0)
    for door in views.doors:
        for place in door.facets.ravel():
            axes.axvline(place, color=DOOR_COLORS[door.kind], linewidth=4.5)
    _door_legend(axes, views)


def _paths(axes: Axes, views: Views) -> None:
    """In 1D, over x and t. A stationary game has the same flow at all times."""
    assert views.flow is not None
    film = views.snapshots["density"]
    if len(film.times) == 1:
        chart(axes, "x", "velocity", "The flow")
        axes.plot(pixels(views.domain, len(views.flow[0])), views.flow[0], color=BLUE)
        return
    title = f"Tracks over the {_made(views)} density" if views.tracks else "Density m"
    history(axes, views, film, title, colors("density", film.frames))
    _draw_tracks(axes, [np.c_[points, times] for times, points in _pieces(views)][:30], "cyan")


def head_count(axes: Axes, views: Views) -> None:
    population = np.array(views.summary["population"], float)
    chart(axes, "t", "agents inside", "Head count")
    if len(views.times) == 1:
        axes.axhline(population[0], color=BLUE, label="modelled")
    else:
        axes.plot(views.times, population, color=BLUE, label="modelled")
    if (stds := views.summary.get("population_std")) and len(views.times) > 1:
        reach = CREDIBLE * np.array(stds, float)
        axes.fill_between(
            views.times, (population - reach).clip(0), population + reach, color=BLUE, alpha=0.22,
            lw=0, label="95 % band",
        )  # fmt: skip
    for number, tracks in enumerate(t for t in views.tracks if t.counts.any()):
        ratio = float(np.nanmax(population) / tracks.counts.max())
        scale = 1.0 if 1 / _SAME_POPULATION < ratio < _SAME_POPULATION else ratio
        name = f"measured{f' ({number + 1})' * (len(views.tracks) > 1)}"
        if tracks.modelled is not None:
            scale, name = 1.0, f"{name} in view"
            axes.plot(
                tracks.count_times, tracks.modelled, color=BLUE, linestyle="--",
                label="modelled in view" * (number == 0),
            )  # fmt: skip
        color = ORANGE if number == 0 else f"C{number + 1}"
        axes.plot(
            tracks.count_times, scale * tracks.counts, color=color,
            drawstyle="steps-mid", label=name + f" × {scale:.2g}" * (scale != 1),
        )  # fmt: skip
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    count_axis(axes)
    if views.tracks or stds:
        legend(axes)


def _made(views: Views) -> str:
    return "forecast" if "forecast" in views.summary else "fitted"


def _pieces(views: Views) -> Iterator[tuple[Array, Array]]:
    """The times and points of some tracks, cut where they cross a periodic side."""
    domain = views.domain
    for tracks in views.tracks:
        ids = np.unique(tracks.ids)
        stride = max(len(ids) / _TRACKS, len(tracks.ids) / _POSITIONS, 1)
        shown = np.isin(tracks.ids, ids[np.arange(0, len(ids), stride).astype(int)])
        times, points = tracks.times[shown], tracks.points[shown]
        wraps = ((np.abs(np.diff(points, axis=0)) > domain.size / 2) & domain.periodic).any(axis=1)
        cuts = 1 + np.flatnonzero(wraps | (np.diff(tracks.ids[shown]) != 0))
        yield from zip(np.split(times, cuts), np.split(points, cuts), strict=True)


def _draw_tracks(axes: Axes, lines: list[Array], color: str) -> None:
    axes.add_collection(LineCollection(lines, color=color, linewidth=0.6, alpha=0.6), autolim=False)


def _door_legend(axes: Axes, views: Views) -> None:
    if kinds := sorted({door.kind for door in views.doors}):
        handles = [Line2D([], [], color=DOOR_COLORS[kind], linewidth=4.5) for kind in kinds]
        box = axes.get_position(original=True)
        legend(
            axes, handles, kinds, loc="upper left", handlelength=0.8, borderaxespad=0, ncols=2,
            columnspacing=0.8, handletextpad=0.5, bbox_transform=axes.figure.transFigure,
            bbox_to_anchor=(box.x0 - 0.2 * box.width, box.y0 - 0.095 * box.height),
        )  # fmt: skip
