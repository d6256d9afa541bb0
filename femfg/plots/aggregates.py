"""The figure of the aggregates: the numbers over time, and the fields of the kernels."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from femfg.case.spelling import spell_count
from femfg.plots.style import BLUE, Layout, Panel, chart, colors, history, image, pixels
from femfg.plots.views import Views


def aggregates_figure(views: Views) -> Layout:
    panels: list[Panel] = [partial(_number, views=views, name=name) for name in views.numbers]
    return Layout(panels + [partial(_field, views=views, name=name) for name in views.kernels])


def _number(axes: Axes, views: Views, name: str) -> None:
    chart(axes, "t", "", name)
    values = np.array(views.numbers[name], float)
    axes.plot(views.times, values, color=BLUE)
    if np.ptp(values) < 1e-6 * (size := np.abs(values).max()):  # Round-off would fill the panel.
        axes.set_ylim(values[0] - size / 10, values[0] + size / 10)


def _field(axes: Axes, views: Views, name: str) -> None:
    film = views.kernels[name]
    palette = colors("value", film.frames)
    if views.domain.dimension > 1:
        when = f", t = {spell_count(film.times[0])}" * (len(views.times) > 1)
        image(axes, views, film.frames[0], name + when + views.caption, palette)
    elif len(views.times) > 1:
        history(axes, views, film, name, palette)
    else:
        chart(axes, "x", "", name)
        axes.plot(pixels(views.domain, film.frames.shape[1]), film.frames[0], color=BLUE)
