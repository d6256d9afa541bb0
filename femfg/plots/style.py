"""What all figures share. They are drawn without pyplot, so they need no display."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from femfg.arrays import Array
from femfg.case.domain import Domain
from femfg.case.spelling import spell_count
from femfg.data.records import Door
from femfg.plots.views import Views

COLORMAPS = {
    "obstacle": "viridis",
    "value": "cividis",
    "density": "magma",
    "error": "RdBu_r",
    "std": "YlOrBr",
}
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#00B060", "#E0409A", "0.45"
DOOR_COLORS = {"exit": GREEN, "entrance": PINK}
#: Of populations: Okabe and Ito's, which the colour-blind can tell apart, and then some of Tol's.
COLORS = (
    *(BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#444444", "#C9BD1A"),
    *("#332288", "#882255", "#117733", "#AA4499", "#999933", "#44AA99", "#CC6677", "#8C6D31"),
)
#: The size of a panel in inches,
_WIDTH, _HEIGHT = 4.4, 3.8
#: and its margins: left, below, right, above. A layout engine would draw everything twice.
_LEFT, _BELOW, _RIGHT, _ABOVE = 0.75, 0.55, 0.2, 0.45
#: The room that a colour bar takes from its map, and the width of the bar itself.
_BESIDE, _BAR = 0.7, 0.14

type Panel = Callable[[Axes], object]


class Layout(NamedTuple):
    """What a `Sheet` is made from."""

    panels: Sequence[Panel]
    columns: int | None = None


class Sheet(Figure):
    """Panels of one size, row by row. A notebook shows it even if pyplot was never imported."""

    def __init__(self, panels: Sequence[Panel], columns: int | None = None) -> None:
        self.columns = columns or {4: 2}.get(len(panels), min(len(panels), 3))
        self.rows = -(-len(panels) // self.columns)
        super().__init__((_WIDTH * self.columns, _HEIGHT * self.rows), dpi=140)
        self.panels = []
        for number, panel in enumerate(panels):
            row, column = divmod(number, self.columns)
            corner = np.array([column * _WIDTH + _LEFT, (self.rows - 1 - row) * _HEIGHT + _BELOW])
            size = np.array([_WIDTH - _LEFT - _RIGHT, _HEIGHT - _BELOW - _ABOVE])
            axes = self.add_axes(tuple(np.ravel([corner, size] / self.get_size_inches())))
            self.panels.append(axes)
            panel(axes)

    def png(self) -> bytes:
        options = {"metadata": {"Author": "femfg"}, "pil_kwargs": {"compress_level": 2}}
        with warnings.catch_warnings(action="ignore"):  # The font may lack a letter of a name.
            self.savefig(buffer := io.BytesIO(), format="png", **options)  # type: ignore[arg-type]
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def colors(kind: str, *fields: Array) -> dict[str, Any]:
    """A colour map with limits that suit all these fields."""
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if kind == "error":
        high = max(-low, high)
        low = -high
    return {"cmap": COLORMAPS[kind], "norm": Normalize(low, high)}


def widened(palette: dict[str, Any]) -> dict[str, Any]:
    """The same on a logarithmic scale, if the values are positive and span a wide range."""
    low, high = palette["norm"].vmin, palette["norm"].vmax
    return palette | {"norm": LogNorm(low, high)} if 0 < 50 * low < high else palette


def label(axes: Axes, x: str, y: str, title: str) -> None:
    # A title or a label that is given its place is not measured against its neighbours.
    axes.set_title(title, y=1.0, fontsize=11)
    axes.set(xlabel=x, ylabel=y)
    figure: Any = axes.figure
    for axis, x0, y0, dx, dy in ((axes.xaxis, 0.5, 0, 0, -0.3), (axes.yaxis, 0, 0.5, -0.55, 0)):
        axis.set_label_coords(x0, y0, offset_copy(axes.transAxes, figure, dx, dy))
        axis.set_tick_params(labelsize=9)
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.yaxis.get_offset_text().set(size=9, ha="right")


def chart(axes: Axes, x: str, y: str, title: str = "") -> None:
    label(axes, x, y, title)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def count_axis(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(lambda count, _: spell_count(count, np.ptp(axes.get_ylim())))


def colored_doors(views: Views) -> list[tuple[Door, str]]:
    """One population's exit may be another's entrance, so together they show their exits alone."""
    if not views.populations:
        return [(door, DOOR_COLORS[door.kind]) for door in views.doors]
    each = zip(views.populations.values(), COLORS, strict=False)
    return [(door, color) for own, color in each for door in own.doors if door.kind == "exit"]


def frame(axes: Axes, views: Views, title: str, shown: tuple[int, int] = (0, 1)) -> Any:
    """Label a map of the domain, draw its walls and doors, and return its extent."""
    domain = views.domain
    extent = [domain.lower[a] + end * domain.size[a] for a in shown for end in (0, 1)]
    ratio = domain.size[shown[0]] / domain.size[shown[1]]
    label(axes, "xyz"[shown[0]], "xyz"[shown[1]], title)
    axes.set(xlim=extent[:2], ylim=extent[2:], aspect="equal" if 0.2 < ratio < 5 else "auto")
    axes.set_facecolor("0.88")
    if len(views.walls):
        _lines(axes, views.walls, color="black", linewidth=1.2, capstyle="projecting")
    for door, color in colored_doors(views):
        outlines = door.facets[:, [*range(domain.dimension), 0]][..., shown]
        width = 4.5 if domain.dimension == 2 else 0.6
        _lines(axes, outlines, color=color, linewidth=width)
    return extent


def image(
    axes: Axes, views: Views, values: Array, title: str, palette: dict[str, Any],
    shown: tuple[int, int] = (0, 1), **bar: Any,
) -> AxesImage:  # fmt: skip
    """A map with its colour bar."""
    extent = frame(axes, views, title, shown)
    picture = axes.imshow(
        values.T, origin="lower", extent=extent, aspect=axes.get_aspect(), interpolation="nearest",
        **palette,
    )  # fmt: skip
    colorbar(axes, picture, **bar)
    return picture


def history(axes: Axes, views: Views, film: Any, title: str, palette: dict[str, Any]) -> None:
    """In 1D, a map over x and t, with its colour bar."""
    label(axes, "x", "t", title)
    x = pixels(views.domain, film.frames.shape[1])
    colorbar(axes, axes.pcolorfast(_edges(x), _edges(film.times), film.frames, **palette))


def colorbar(axes: Axes, colored: Any, **options: Any) -> Colorbar:
    figure: Any = axes.figure
    inch, box = 1 / figure.get_figwidth(), axes.get_position(original=True)
    axes.set_position((box.x0, box.y0, box.width - _BESIDE * inch, box.height))
    right, margin = axes.get_position().x1, 0.08 * box.height
    place = (right + _BAR * inch, box.y0 + margin, _BAR * inch, box.height - 2 * margin)
    bar = figure.colorbar(colored, cax=figure.add_axes(place), **options)
    bar.ax.set_title("", y=1.0)
    bar.ax.xaxis.set_visible(False)
    bar.ax.yaxis.set_label_coords(0, 0)
    bar.ax.yaxis.set_tick_params(labelsize=9)
    if type(colored.norm) is Normalize:
        bar.locator = MaxNLocator(6, steps=[1, 2, 5, 10])
        bar.formatter.set_powerlimits((-3, 4))
        bar.ax.yaxis.get_offset_text().set_size(9)
        bar.ax.yaxis.set_offset_position("left")
    return bar


def legend(axes: Axes, *handles: Any, **options: Any) -> None:
    style = {"fontsize": 8.5, "framealpha": 0.85, "edgecolor": "none"}
    axes.legend(*handles, **style | options)


def pixels(domain: Domain, count: int, axis: int = 0) -> Array:
    """The coordinates of a raster's pixel centres along one axis."""
    return domain.lower[axis] + domain.size[axis] * (np.arange(count) + 0.5) / count


def _edges(centres: Array) -> Array:
    return np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]


def _lines(axes: Axes, lines: Any, **style: Any) -> None:
    axes.add_collection(LineCollection(lines, clip_on=False, zorder=3, **style), autolim=False)
