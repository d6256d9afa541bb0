"""The result of a run, as users hold it."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.fem.sampling import Sampler
from femfg.plots.gallery import Gallery, needs_scene
from femfg.plots.pool import RenderPool
from femfg.plots.report.findings import verdict
from femfg.plots.report.notebook import card
from femfg.plots.sampling import sample_views
from femfg.results import folder as result_folder
from femfg.results import series
from femfg.results.contents import Contents
from femfg.results.draws import Draws
from femfg.results.exports import as_dataset, as_function
from femfg.results.unwrapped import Unwrapped
from femfg.runtime import clock
from femfg.runtime.parallel import WORLD, Comm

if TYPE_CHECKING:
    import dolfinx
    import pyvista
    import xarray
    from matplotlib.figure import Figure


class Solution:
    """u, m and b. All ranks must call its methods together.

    A `field` is "obstacle", "obstacle_std" (the posterior standard deviation of b), "value",
    "density", "density_std" (the band of a forecast), "velocity" or "terminal_rate"; or the name
    of an unknown field, with or without "_std", or of a kernel. `time` may be
    any time in [0, T]. By default it is T for the density and its band, and 0 for the others. What
    does not depend on time ignores it. Among several, `population` names one; without it, a density
    is that of all together.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json."""
        return self._contents.summary

    @property
    def times(self) -> Array:
        """The times of the stored steps."""
        return self._contents.times.copy()

    def function(
        self, field: str, time: float | None = None, *, population: str | None = None
    ) -> "dolfinx.fem.Function":
        """A copy of a field, distributed like the mesh. The velocity is a vector function."""
        return as_function(
            self._contents.space, self._contents.of(population).at(field, time), field
        )

    def sample(
        self,
        field: str,
        points: ArrayLike,
        time: float | None = None,
        *,
        population: str | None = None,
    ) -> Array:
        """A field at points of shape (n, dimension), the same on every rank.

        The velocity has a column for each axis. Points wrap around periodic axes. Those in a hole
        or beyond a wall give NaN.
        """
        values, sampler = self._contents.of(population).at(field, time), self._sampler(points)
        if values.ndim == 1:
            return sampler.collect(sampler(values))
        return np.column_stack([sampler.collect(sampler(component)) for component in values])

    def draw(
        self, count: int, points: ArrayLike, seed: int = 0, time: float | None = None,
        *, field: str = "obstacle", population: str | None = None,
    ) -> Array:  # fmt: skip
        """Obstacles from the posterior, one a row, at points of shape (n, dimension).

        They give the error bar of anything that depends on b, such as the height of a hill above
        its surroundings. Each is one function, whatever the points and the number of ranks.
        With `field`, they are draws of that unknown field.
        """
        _check_draws(count, seed)
        draws, sampler = Draws(self._contents.of(population), count, seed), self._sampler(points)
        if field == "obstacle":
            return draws.obstacles(sampler, time or 0.0)
        if f"{field}_std" not in self._contents.unknown_fields:
            raise InputError(f"{field!r} is no unknown field with an error bar in this result.")
        return draws.field(field, sampler)

    def draw_parameters(self, count: int, seed: int = 0) -> dict[str, Array]:
        """Values of each fitted parameter from the posterior. A curve has a column for each knot.

        With the same seed, they go with the obstacles of `draw`.
        """
        _check_draws(count, seed)
        return Draws(self._contents, count, seed).parameters()

    def grid(self, time: float = 0.0) -> "pyvista.UnstructuredGrid":
        """This rank's cells, with every field. The velocity is that of the nearest stored step."""
        import pyvista

        contents, cells = self._contents, Unwrapped(self._contents.space)
        count, width = cells.cells.shape
        grid = pyvista.UnstructuredGrid(
            np.column_stack([np.full(count, width), cells.cells]).ravel(),
            np.full(count, cells.cell_type, np.uint8),
            cells.points,
        )
        for end, own in contents.named_parts():
            for name in own.exported(contents):
                grid.point_data[name + end] = cells.scalar(own.at(name, time))
            if not own.populations:
                grid.point_data[f"velocity{end}"] = cells.vector(own.velocity(own.nearest(time)))
        return grid

    def to_xarray(self, shape: int | Sequence[int] = 64) -> "xarray.Dataset":
        """The fields at the stored times, on the points i/N of the bounding box.

        `shape` gives N for each axis, or for all. The dimensions are t, x, y and z, and the
        velocity also has `axis`. Several populations give `density_NAME` and so on. Every rank
        gets the whole of it.
        """
        return as_dataset(self._contents, shape)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a result folder with its report, for `femfg.load`, ParaView and the command."""
        with (
            clock.stage("Output"),
            result_folder.reserved(Path(folder), self._contents.space.comm),
            RenderPool() as pool,
        ):
            result_folder.save(self._contents, Path(folder))
            Gallery(self._contents, pool, report=True).write_report(Path(folder))

    @overload
    def plot(self) -> "Figure": ...
    @overload
    def plot(self, folder: str | os.PathLike[str], *, animation: bool = True) -> list[Path]: ...

    def plot(
        self, folder: str | os.PathLike[str] | None = None, *, animation: bool = True
    ) -> "list[Path] | Figure":
        """Draw all pictures of this result into a folder, and return their paths.

        Without a folder, return a Matplotlib figure: of a forecast, of several populations,
        of the room if there are doors or tracks, of a recovered obstacle, or else of u and m.
        """
        if folder is None:
            from femfg.plots.tasks import figure

            views = sample_views(self._contents)
            return figure(views, views.pictures[0])
        with RenderPool(scenes=needs_scene(self._contents)) as pool:
            gallery = Gallery(self._contents, pool, pictures=True, animation=animation)
            return gallery.write_pictures(Path(folder))

    def __repr__(self) -> str:
        return f"<femfg.Solution: {verdict(self.summary)}>"

    def _repr_html_(self) -> str:
        # A notebook may ask one rank alone, and a picture takes all.
        figure: Any = self.plot() if self._contents.space.comm.size == 1 else None
        return card(self.summary, figure and figure.png())

    def _sampler(self, points: ArrayLike) -> Sampler:
        space, where = self._contents.space, np.asarray(points, dtype=float)
        dimension = space.domain.dimension
        if where.ndim < 2 and (dimension == 1 or where.size == dimension):
            where = where.reshape(-1, dimension)
        if where.ndim != 2 or where.shape[1] != dimension or not np.isfinite(where).all():
            raise InputError(
                f"The points must be finite and of shape (n, {dimension}), not {where.shape}."
            )
        return Sampler.at(space, space.domain.wrap(where))


def _check_draws(count: int, seed: int) -> None:
    for name, number, least in (("count", count, 1), ("seed", seed, 0)):
        if not isinstance(number, Integral) or number < least:
            raise InputError(f"The {name} must be a whole number from {least} on, not {number!r}.")


def load(folder: str | os.PathLike[str], comm: Comm = WORLD) -> Solution:
    """Open a result folder, on any number of ranks.

    That of a joint fit gives the shared unknowns. Each experiment has a folder within it.
    """
    return Solution(series.load(Path(folder), comm))
