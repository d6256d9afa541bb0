"""The figure of a design: its fields and curves, the crowd before and after, and the descent."""

from functools import partial

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from femfg.arrays import Array
from femfg.data.records import functions_of
from femfg.plots.style import BLUE, GREY, Layout, Panel, chart, colors, image, legend, pixels
from femfg.plots.views import Views

_STAGES = "at the guess", "under the design"


def design_figure(views: Views) -> Layout:
    assert views.design is not None
    curves, crowds = functions_of(views.summary, "m", "r"), views.design.crowds
    panels: list[Panel] = [partial(_curve, name=name, entry=e) for name, e in curves.items()]
    panels += [
        partial(_field, views=views, name=n, values=x) for n, x in views.design.fields.items()
    ]
    density = "Density" if len(views.times) == 1 else "Mean density"
    if views.domain.dimension == 1:
        panels.append(partial(_profiles, views=views, crowds=crowds, title=density))
    else:
        palette = colors("density", *crowds)
        panels += [
            partial(
                image,
                views=views,
                values=m,
                title=f"{density} {when}{views.caption}",
                palette=palette,
            )
            for m, when in zip(crowds, _STAGES, strict=True)
        ]
    return Layout([*panels, partial(_descent, views=views)])


def _curve(axes: Axes, name: str, entry: dict) -> None:
    chart(axes, entry["of"], f"{name}({entry['of']})", f"The design: {name} at its knots")
    axes.plot(entry["knots"], entry["value"], "o-", color=BLUE)


def _field(axes: Axes, views: Views, name: str, values: Array) -> None:
    if views.domain.dimension > 1:
        image(axes, views, values, f"The design: {name}{views.caption}", colors("obstacle", values))
    else:
        chart(axes, "x", name, f"The design: {name}")
        axes.plot(pixels(views.domain, len(values)), values, color=BLUE)


def _profiles(axes: Axes, views: Views, crowds: tuple[Array, Array], title: str) -> None:
    chart(axes, "x", "m", title)
    for m, when, color in zip(crowds, _STAGES, (GREY, BLUE), strict=True):
        axes.plot(pixels(views.domain, len(m)), m, color=color, label=when)
    legend(axes)


def _descent(axes: Axes, views: Views) -> None:
    goal = views.summary["objective"]
    chart(axes, "iteration", "", f"The objective: {goal['name']}")
    values = [goal["start"], *(record["objective"] for record in views.summary["history"])]
    axes.plot(values, ".-", color=BLUE)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
