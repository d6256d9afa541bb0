"""The figure of the unknown curves and fields, with their error bars."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from femfg.arrays import Array
from femfg.case.spline import Spline
from femfg.plots.obstacle import middle
from femfg.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    Layout,
    Panel,
    chart,
    colors,
    image,
    legend,
    pixels,
)
from femfg.plots.views import CREDIBLE, Views

#: The histogram of the densities takes this share of a panel's height.
_STRIP = 0.16
_AXES = {
    "m": ("density m", "densities of the crowds"),
    "r": ("distance r", "distances between agents"),
}


def functions_figure(views: Views) -> Layout:
    panels: list[Panel] = [partial(_curve, views=views, name=name) for name in views.curves]
    for name, (found, std) in views.fields.items():
        if views.domain.dimension == 1:
            panels.append(partial(_profile, views=views, name=name))
            continue
        for values, title, kind in (
            (found, f"Field {name}", "obstacle"),
            (std, f"Standard deviation of {name}", "std"),
        ):
            panels.append(
                partial(
                    image,
                    views=views,
                    values=middle(values),
                    title=title + views.caption,
                    palette=colors(kind, values),
                )
            )
    return Layout(panels)


def _curve(axes: Axes, views: Views, name: str) -> None:
    fit, entry = views.curves[name], views.summary["parameters"][name]
    axis, label = _AXES[entry["of"]]
    chart(axes, axis, f"{name}({entry['of']})", f"Curve {name}")
    (low, high), reach = entry["densities"], CREDIBLE * fit.stds
    covered = (low <= fit.densities) & (fit.densities <= high)
    ends = _within_bounds([fit.values - reach, fit.values + reach], entry)
    axes.fill_between(fit.densities, *ends, color=BLUE, alpha=0.22, lw=0, label="95 % band")
    axes.plot(fit.densities, np.where(covered, fit.values, np.nan), color=BLUE, label="found")
    axes.plot(fit.densities, fit.values, color=BLUE, linestyle=":", label="from the prior alone")
    for reached, face in ((True, BLUE), (False, "white")):
        shown = np.equal(entry["covered"], reached)
        knots, values = (np.array(entry[key])[shown] for key in ("knots", "value"))
        axes.plot(knots, values, "o", color=BLUE, markerfacecolor=face, markersize=4)
    axes.stairs(
        _STRIP * fit.shares / fit.shares.max(), fit.edges, fill=True, color=ORANGE, alpha=0.45,
        transform=axes.get_xaxis_transform(), label=label,
    )  # fmt: skip
    for edge in (low, high):
        axes.axvline(edge, color=GREY, linewidth=0.8)
    shown = np.r_[fit.values, ends[:, covered].ravel()]
    span = np.ptp(shown) or 1.0
    axes.set_ylim(shown.min() - 0.3 * span, shown.max() + 0.15 * span)
    rises = fit.values[-1] > fit.values[0]
    legend(axes, loc="upper left" if rises else "upper right")


def _profile(axes: Axes, views: Views, name: str) -> None:
    (found, std), entry = views.fields[name], views.summary["parameters"][name]
    chart(axes, "x", name, f"Field {name}")
    x, ends = (
        pixels(views.domain, len(found)),
        _within_bounds([found - CREDIBLE * std, found + CREDIBLE * std], entry),
    )
    axes.fill_between(x, *ends, color=BLUE, alpha=0.22, lw=0, label="95 % band")
    axes.plot(x, found, color=BLUE, label="found")
    legend(axes)


def _within_bounds(values: list[Array], entry: dict[str, Any]) -> Array:
    return np.clip(values, *Spline((), entry["lower"], entry["upper"]).bounds)
