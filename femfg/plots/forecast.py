"""The figure of a forecast or a calibration: the head count, the density and the speed law."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from femfg.plots.report.findings import percent
from femfg.plots.room import head_count
from femfg.plots.style import BLUE, GREY, ORANGE, Layout, Panel, chart, legend
from femfg.plots.views import CREDIBLE, Views


def forecast_figure(views: Views) -> Layout:
    drawers = [_crowd, _density] if len(views.times) > 1 else []
    panels: list[Panel] = [partial(drawer, views=views) for drawer in (*drawers, _speed_law)]
    return Layout(panels)


def speeds_figure(views: Views) -> Layout:
    return Layout([partial(_speed_law, views=views)])


def _crowd(axes: Axes, views: Views) -> None:
    head_count(axes, views)
    label = "discretisation error"
    for share, entry in (views.summary.get("egress") or {}).items():
        if (time := entry["value"]) is not None:
            if error := entry.get("error"):
                axes.axvspan(time - error, time + error, color=GREY, alpha=0.2, lw=0, label=label)
                label = ""
                legend(axes)
            axes.axvline(time, color=GREY, linewidth=0.8, linestyle=":")
            axes.annotate(
                f"{share} % out", (time, 0.65), fontsize=8, color=GREY,
                xycoords=("data", "axes fraction"), rotation=90, ha="right",
            )  # fmt: skip


def _density(axes: Axes, views: Views) -> None:
    assert views.crowding is not None
    crowding = views.crowding
    error = (views.summary.get("solution_error") or {}).get("density")
    note = f" (discretisation error {percent(error)})" if error else " over time"
    chart(axes, "t", "density", f"Density{note}")
    axes.plot(views.times, crowding.highest, color=BLUE, label="highest")
    reach = CREDIBLE * crowding.highest_std
    axes.fill_between(
        views.times, (crowding.highest - reach).clip(0), crowding.highest + reach, color=BLUE,
        alpha=0.22, lw=0,
    )  # fmt: skip
    axes.plot(views.times, crowding.mean, color=BLUE, linestyle="--", label="mean over the agents")
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    legend(axes, loc="upper right")


def _speed_law(axes: Axes, views: Views) -> None:
    assert views.crowding is not None
    chart(axes, "density", "speed", "Speed against density")
    for number, points in enumerate(views.speeds):
        axes.plot(
            points.densities, points.speeds, ".", color=ORANGE, markersize=3, alpha=0.25,
            markeredgewidth=0, label="steps of the fitted tracks" * (number == 0),
        )  # fmt: skip
    if (law := views.crowding.law) and np.isfinite(law.speeds).any():
        axes.plot(law.densities, law.speeds, color=BLUE, linewidth=2, label="a steady stream")
    mean = views.crowding.speeds
    axes.plot(mean.densities, mean.speeds, color=BLUE, linestyle="--", label="mean in this game")
    speeds = np.concatenate([points.speeds for points in (mean, law or mean, *views.speeds)])
    axes.set(xlim=(0, None), ylim=(0, 1.4 * np.nanquantile(speeds, 0.99) or None))
    legend(axes, loc="upper right", markerscale=3)
