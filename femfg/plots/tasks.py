"""Each picture by its name. These are the tasks that a `RenderPool` is given."""

import warnings
from collections.abc import Callable
from functools import partial

from matplotlib.axes import Axes

from femfg.arrays import Array
from femfg.plots import (
    aggregates,
    design,
    diagnostics,
    egress,
    fields,
    forecast,
    functions,
    obstacle,
    populations,
    room,
)
from femfg.plots.style import Layout, Panel, Sheet
from femfg.plots.views import Picture, Views

_FIGURES: dict[str, Callable[..., Layout]] = {
    "design": design.design_figure,
    "populations": populations.populations_figure,
    "forecast": forecast.forecast_figure,
    "egress": egress.egress_figure,
    "speeds": forecast.speeds_figure,
    "room": room.room_figure,
    "obstacle": obstacle.obstacle_figure,
    "functions": functions.functions_figure,
    "solution": fields.solution_figure,
    "aggregates": aggregates.aggregates_figure,
    "fit": diagnostics.fit_figure,
    "convergence": diagnostics.convergence_figure,
    "regularization": diagnostics.regularization_figure,
    "iterates": fields.iterates_figure,
}

_OWN = ("forecast", "speeds", "room", "solution")


def figure(views: Views, name: str, *scene: Array | None) -> Sheet:
    # The fields of a failed run may be constant or empty, which Matplotlib remarks on.
    with warnings.catch_warnings(action="ignore"):
        sheet = Sheet(*_layout(views, name, *scene))
    if not views.summary["converged"]:
        sheet.text(0.005, 0.995, "Not converged", va="top", color="firebrick", fontweight="bold")
    return sheet


def _layout(views: Views, name: str, *scene: Array | None) -> Layout:
    """What each of several populations has of its own stands in rows of its own."""
    each = views.populations
    if not each or not (name in _OWN or (name == "obstacle" and not views.obstacles)):
        return _FIGURES[name](views, *scene)
    layouts = {key: _FIGURES[name](own) for key, own in each.items() if name in own.pictures}
    panels = [partial(_named, key, panel) for key, own in layouts.items() for panel in own.panels]
    longest = max(layouts.values(), key=lambda own: len(own.panels))
    return Layout(
        panels, longest.columns or (len(longest.panels) > 1 and len(longest.panels)) or None
    )


def _named(population: str, panel: Panel, axes: Axes) -> None:
    panel(axes)
    axes.set_title(f"{population}: {axes.get_title()}", y=1.0, fontsize=10)


def picture(views: Views, name: str, *scene: Array | None) -> Picture:
    sheet = figure(views, name, *scene)
    return Picture(sheet.png(), sheet.rows, sheet.columns, [p.get_title() for p in sheet.panels])


def warm_up() -> None:
    """The first figure of a process loads fonts, the back end and the PNG writer."""
    Sheet([lambda axes: axes.imshow([[0, 1]])]).png()
