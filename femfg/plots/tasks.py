"""Each picture by its name. These are the tasks that a `RenderPool` is given."""

import warnings
from collections.abc import Callable

from femfg.arrays import Array
from femfg.plots import diagnostics, fields, forecast, functions, obstacle, room
from femfg.plots.style import Sheet
from femfg.plots.views import Picture, Views

_FIGURES: dict[str, Callable[..., Sheet]] = {
    "forecast": forecast.forecast_figure,
    "speeds": forecast.speeds_figure,
    "room": room.room_figure,
    "obstacle": obstacle.obstacle_figure,
    "functions": functions.functions_figure,
    "solution": fields.solution_figure,
    "fit": diagnostics.fit_figure,
    "convergence": diagnostics.convergence_figure,
    "regularization": diagnostics.regularization_figure,
    "iterates": fields.iterates_figure,
}


def figure(views: Views, name: str, *scene: Array | None) -> Sheet:
    # The fields of a failed run may be constant or empty, which Matplotlib remarks on.
    with warnings.catch_warnings(action="ignore"):
        sheet = _FIGURES[name](views, *scene)
    if not views.summary["converged"]:
        sheet.text(0.005, 0.995, "Not converged", va="top", color="firebrick", fontweight="bold")
    return sheet


def picture(views: Views, name: str, *scene: Array | None) -> Picture:
    sheet = figure(views, name, *scene)
    return Picture(sheet.png(), sheet.rows, sheet.columns, [p.get_title() for p in sheet.panels])


def warm_up() -> None:
    """The first figure of a process loads fonts, the back end and the PNG writer."""
    Sheet([lambda axes: axes.imshow([[0, 1]])]).png()
