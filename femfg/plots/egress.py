"""The figure of an evacuation: who passes each exit and line, and where the crowd is dense."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from femfg.case.spelling import spell_count
from femfg.plots.style import (
    BLUE,
    COLORS,
    GREY,
    Layout,
    Panel,
    chart,
    count_axis,
    image,
    legend,
    pixels,
)
from femfg.plots.views import Views

_STYLES = ("-", "--", ":", "-.")


def egress_figure(views: Views) -> Layout:
    summary, panels = views.summary, list[Panel]()
    if outflow := summary.get("outflow"):
        numbers = [n for n, door in enumerate(summary["doors"], 1) if door["kind"] == "exit"]
        exits = {f"door {n}": counts for n, counts in zip(numbers, outflow, strict=True)}
        panels.append(partial(_counts, views=views, title="Through the exits", curves=exits))
    if lines := summary.get("lines"):
        panels.append(partial(_counts, views=views, title="Across the lines", curves=lines))
    return Layout([*panels, partial(_highest, views=views), partial(_dense, views=views)])


def _counts(axes: Axes, views: Views, title: str, curves: Mapping[str, Sequence[float]]) -> None:
    chart(axes, "t", "agents so far", title)
    handles = [
        axes.plot(
            views.times, np.array(counts, float), color=COLORS[k % len(COLORS)],
            linestyle=_STYLES[k % len(_STYLES)],
        )[0]
        for k, counts in enumerate(curves.values())
    ]  # fmt: skip
    most = np.abs(np.array(list(curves.values()), float)).max()
    # A leading space keeps a name that begins with _, and an escaped $ starts no formula.
    names = [
        f" {name}: {spell_count(counts[-1] or 0, most)}".replace("$", r"\$")
        for name, counts in curves.items()
    ]
    count_axis(axes)
    legend(axes, handles[: len(COLORS)], names[: len(COLORS)], ncols=1 + (len(names) > 8))


def _highest(axes: Axes, views: Views) -> None:
    assert views.dense is not None
    chart(axes, "t", "density", "The highest density")
    axes.plot(views.times, views.dense.highest, color=BLUE)
    axes.axhline(views.dense.level, color=GREY, linestyle=":", label=views.dense.meaning)
    if (peak := views.summary.get("max_density")) and peak["value"] is not None:
        text = f"{peak['value']:.3g} at t = {spell_count(peak['time'])}"
        axes.plot(peak["time"], peak["value"], "x", color="black", label=text, clip_on=False)
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    legend(axes, loc="upper right")


def _dense(axes: Axes, views: Views) -> None:
    assert views.dense is not None
    times, title = views.dense.times, f"Time at a density over {views.dense.level:.3g}"
    if views.domain.dimension == 1:
        chart(axes, "x", "time", title)
        axes.plot(pixels(views.domain, len(times)), times, color=BLUE)
        return
    palette = {"cmap": "Reds", "norm": Normalize(0, np.nanmax(times) or views.times[-1])}
    image(axes, views, times, title + views.caption, palette)
    axes.set_title(axes.get_title(), pad=12)
    if (peak := views.summary.get("max_density")) and peak["value"] is not None:
        axes.plot(*peak["place"][:2], "x", color="black", clip_on=False, zorder=4)
    doors = enumerate(views.doors if not views.populations else [], 1)
    for number, door in ((n, d) for n, d in doors if d.kind == "exit" and len(views.doors) > 1):
        axes.annotate(
            str(number), tuple(door.facets.mean(axis=(0, 1))[:2]), ha="center", va="center",
            fontsize=8, zorder=5, annotation_clip=False,
            bbox={"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5},
        )  # fmt: skip
