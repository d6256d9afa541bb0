"""Figures that say how far to trust a result."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from femfg.arrays import Array
from femfg.data.records import OVER_TIME, Fit
from femfg.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    Layout,
    Panel,
    chart,
    colorbar,
    colors,
    frame,
    legend,
)
from femfg.plots.views import Views

#: Of more fits than this, an even choice is shown.
_FITS = 6


def convergence_figure(views: Views) -> Layout:
    return Layout([partial(_convergence, summary=views.summary)])


def regularization_figure(views: Views) -> Layout:
    return Layout([partial(_regularization, summary=views.summary)])


def fit_figure(views: Views) -> Layout:
    """A row for each block, frame or component: the data, the fit and the residual."""
    chosen = np.unique(np.linspace(0, len(views.fits) - 1, _FITS).round().astype(int))
    rows = [
        _on_line(fit)
        if views.domain.dimension == 1 or fit.label.endswith(OVER_TIME)
        else _on_plane(views, fit)
        for fit in (views.fits[number] for number in chosen)
    ]
    return Layout(
        [panel for row in sorted(rows, key=len, reverse=True) for panel in row], max(map(len, rows))
    )


def _convergence(axes: Axes, summary: dict[str, Any]) -> None:
    chart(axes, "iteration", "size", "Convergence")
    minimises = summary.get("method") == "direct" or any(
        "objective" in r for r in summary["history"]
    )
    change = "relative change of b" if minimises else "change of the policy"
    change = "relative change of the design" if "objective" in summary else change
    error = "relative error of b" + " (same-grid data)" * bool(summary.get("synthetic_data"))
    for key, label, color in (("change", change, BLUE), ("obstacle_error", error, ORANGE)):
        points = [
            (r["iteration"], r[key]) for r in summary["history"] if 0 < (r.get(key) or 0) < 1e100
        ]
        if points:
            axes.semilogy(*zip(*points, strict=True), ".-", color=color, label=label)
            legend(axes)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    # Matplotlib would set powers of ten as mathematics, which takes longer than all the rest.
    axes.yaxis.set_major_formatter(FuncFormatter(lambda size, _: f"{size:.0e}"))
    if np.ptp(np.log10(np.abs(axes.get_ylim()) + 1e-300)) > 2:
        axes.yaxis.set_minor_locator(NullLocator())


def _regularization(axes: Axes, summary: dict[str, Any]) -> None:
    curve, criterion = summary["regularization_curve"], summary["regularization_criterion"]
    unit = "the stated noise" if criterion == "discrepancy" else "the data's RMS"
    chart(axes, "γ", f"in units of {unit}", f"Choice of γ by {criterion}")
    gammas = [trial["regularization"] for trial in curve]
    axes.loglog(
        gammas, [trial["residual"] for trial in curve], "o-", color=BLUE, label="RMS residual"
    )
    scores = [
        trial["score"] if (trial["score"] or np.inf) < 1e3 * trial["residual"] else np.nan
        for trial in curve
    ]
    axes.loglog(gammas, scores, ".--", color=GREY, label="cross-validation score")
    if criterion == "discrepancy":
        axes.axhline(1, color="black", linewidth=0.8, label="noise")
    axes.axvline(
        summary["regularization"], color=ORANGE, label=f"γ = {summary['regularization']:.2g}"
    )
    axes.yaxis.set_major_formatter("{x:.2g}")
    axes.yaxis.set_minor_formatter("{x:.2g}" if np.ptp(np.log10(axes.get_ylim())) < 0.7 else "")
    axes.tick_params(which="minor", labelsize=9)
    legend(axes)


def _on_plane(views: Views, fit: Fit) -> list[Panel]:
    """In 3D, the readings nearest to the middle plane."""
    domain = views.domain
    distance = np.abs((fit.points - domain.lower) / domain.size - 0.5)[:, 2:].sum(axis=1)
    shown = distance <= np.quantile(distance, min(1.0, len(distance) ** (-1 / 3))) + 1e-9
    where = " near mid-height" * (domain.dimension == 3)
    points, data, fitted = fit.points[shown], fit.data[shown], fit.fitted[shown]

    def panel(axes: Axes, title: str, values: Array, palette: dict[str, Any]) -> None:
        frame(axes, views, title)
        colorbar(axes, _readings(axes, points, values, palette))

    palette, residual = colors("value", data, fitted), data - fitted
    return [
        partial(panel, title=f"Data: {fit.label}{where}", values=data, palette=palette),
        partial(panel, title="Fit", values=fitted, palette=palette),
        partial(panel, title="Data − fit", values=residual, palette=colors("error", residual)),
    ]


def _readings(axes: Axes, points: Array, values: Array, palette: dict[str, Any]) -> Any:
    """Tiles for readings on a grid, and dots for sensors."""
    (x, i), (y, j) = (_levels(column) for column in points.T[:2])
    if len(x) * len(y) > 3 * len(values) or min(len(x), len(y)) < 8:
        area = np.clip(2e4 / len(points), 3, 30)
        return axes.scatter(points[:, 0], points[:, 1], area, values, linewidths=0, **palette)
    tiles = np.full((len(y), len(x)), np.nan)
    tiles[j, i] = values
    return axes.pcolormesh(x, y, tiles, shading="nearest", **palette)


def _levels(column: Array) -> tuple[Array, Any]:
    """The distinct coordinates, and which of them each reading has."""
    fractions = ((column - column.min()) / (np.ptp(column) or 1)).round(7)
    _, first, which = np.unique(fractions, return_index=True, return_inverse=True)
    return column[first], which


def _on_line(fit: Fit) -> list[Panel]:
    order, axis = np.argsort(fit.points[:, 0]), "t" if fit.label.endswith(OVER_TIME) else "x"
    x, data, fitted = fit.points[order, 0], fit.data[order], fit.fitted[order]

    def both(axes: Axes) -> None:
        chart(axes, axis, fit.label, "Data and fit")
        axes.plot(x, data, ".", color=GREY, markersize=4, label="data")
        axes.plot(x, fitted, color=BLUE, label="fit")
        legend(axes)

    def residual(axes: Axes) -> None:
        chart(axes, axis, "data − fit", "Residual")
        axes.plot(x, data - fitted, ".", color=GREY, markersize=4)

    return [both, residual]
