"""Figures of the crowd, the value function and the iterates."""

from functools import partial

from matplotlib.axes import Axes

from femfg.arrays import Array
from femfg.case.spelling import spell_count
from femfg.plots.animation import film_colors
from femfg.plots.style import BLUE, Layout, Panel, chart, colors, history, image, legend, pixels
from femfg.plots.views import Views

_TITLES = {"density": "Density m", "value": "Value u"}


def solution_figure(views: Views) -> Layout:
    """Maps over x and t in 1D; otherwise a row of snapshots for each field."""
    stationary = len(views.times) == 1

    def over_time(axes: Axes, name: str) -> None:
        film = views.snapshots[name]
        if stationary:
            chart(axes, "x", _TITLES[name][-1], _TITLES[name])
            axes.plot(pixels(views.domain, film.frames.shape[1]), film.frames[0], color=BLUE)
        else:
            history(axes, views, film, _TITLES[name], colors(name, film.frames))

    def snapshot(axes: Axes, name: str, time: float, values: Array) -> None:
        title = _TITLES[name] + f", t = {spell_count(time)}" * (not stationary) + views.caption
        palette, clipped = (
            colors(name, views.snapshots[name].frames if views.doors else values),
            False,
        )
        if views.doors and name == "density":
            palette, clipped = film_colors(views, name)
        image(axes, views, values, title, palette, extend="max" if clipped else "neither")

    if views.domain.dimension == 1:
        return Layout([partial(over_time, name=name) for name in views.snapshots])
    panels: list[Panel] = [
        partial(snapshot, name=name, time=time, values=values)
        for name, film in views.snapshots.items()
        for time, values in zip(film.times, film.frames, strict=True)
    ]
    return Layout(panels, max(len(panels) // 2, 2))


def iterates_figure(views: Views) -> Layout:
    def curves(axes: Axes) -> None:
        chart(axes, "x", "b", "Iterates of the obstacle")
        for number, values in views.iterates.items():
            axes.plot(pixels(views.domain, len(values)), values, label=f"k = {number}")
        legend(axes)

    def iterate(axes: Axes, number: int) -> None:
        values, title = views.iterates[number], f"b at iteration {number}{views.caption}"
        image(axes, views, values, title, colors("obstacle", values))

    if views.domain.dimension == 1:
        return Layout([curves])
    return Layout([partial(iterate, number=k) for k in views.iterates], len(views.iterates))
