"""All that the pictures of a result show, as small arrays that can be sent to another process.

A map is indexed by x, y and z, and has NaN in holes.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from femfg.arrays import Array
from femfg.case.domain import Domain
from femfg.data.records import CurveFit, Door, Fit, Speeds, TrackFit, recovered

#: A normal variable lies within so many standard deviations with probability 95 %.
CREDIBLE = 1.96


@dataclass(frozen=True)
class ErrorBarView:
    std: Array
    #: The ends of the interval that holds b with probability 95 %.
    lower: Array
    upper: Array


@dataclass(frozen=True)
class ObstacleView:
    """b at one time, or at all times if that is None. In 3D its maps are volumes."""

    time: float | None
    found: Array
    truth: Array | None
    error_bar: ErrorBarView | None


@dataclass(frozen=True)
class Film:
    times: Array
    frames: Array


@dataclass(frozen=True)
class Crowding:
    #: At the stored times: the highest density, its band, and the mean that an agent meets.
    highest: Array
    highest_std: Array
    mean: Array
    #: The mean speed of the agents at each density, and that of a steady stream.
    speeds: Speeds
    law: Speeds | None


@dataclass(frozen=True)
class DenseCrowd:
    #: At the stored times.
    highest: Array
    #: The density from which a crowd counts as dense, why, and a map of the time that it is.
    level: float
    meaning: str
    times: Array


@dataclass(frozen=True)
class DesignView:
    fields: dict[str, Array]
    #: The mean density over time, at the guess and under the design.
    crowds: tuple[Array, Array]


@dataclass(frozen=True)
class Views:
    """Apart from `obstacles`, the maps of a 3D result are slices halfway up."""

    domain: Domain
    summary: dict[str, Any]
    #: The stored times, to which the summary's population belongs.
    times: Array
    #: In 2D, segments of shape (n, 2, 2).
    walls: Array
    doors: list[Door]
    fits: list[Fit]
    tracks: list[TrackFit]
    obstacles: list[ObstacleView]
    #: The obstacle of some iterations.
    iterates: dict[int, Array]
    #: A few times of the density and the value; in 1D, many.
    snapshots: dict[str, Film]
    #: The density, and the obstacle if it depends on time.
    films: dict[str, Film]
    #: For doors or tracks: the mean velocity of the agents at each place, by component.
    flow: Array | None
    #: For a forecast, or a fit with a view.
    crowding: Crowding | None
    #: For exits or lines, unless the game is stationary.
    dense: DenseCrowd | None
    speeds: list[Speeds]
    curves: dict[str, CurveFit]
    #: Each field that was found, with its standard deviation.
    fields: dict[str, tuple[Array, Array]]
    #: Those of each, if there are several. `obstacles` is then empty if each has its own b.
    populations: dict[str, "Views"]
    #: The field of each kernel: in 1D at many times, and otherwise at one.
    kernels: dict[str, Film]
    design: DesignView | None

    @property
    def numbers(self) -> dict[str, list[float | None]]:
        """The aggregates that have a number for each time."""
        stated = self.summary.get("aggregates", {})
        return {name: values for name, values in stated.items() if isinstance(values, list)}

    @property
    def caption(self) -> str:
        """Where the slices cut."""
        if self.domain.dimension < 3:
            return ""
        return f", z = {self.domain.lower[2] + self.domain.size[2] / 2:g}"

    @property
    def positive(self) -> bool:
        """Whether the prior is on log b."""
        return bool((self.summary.get("prior") or {}).get("positive"))

    @property
    def pictures(self) -> list[str]:
        """The names of those that this result has, with the one to look at first in front."""
        each = list(self.populations.values()) or [self]
        present = {
            "design": self.design,
            "forecast": "forecast" in self.summary,
            "populations": self.populations,
            "egress": self.dense and not recovered(self.summary),
            "room": any(own.flow is not None for own in each),
            "obstacle": recovered(self.summary),
            "functions": self.curves or self.fields,
            "speeds": any(own.speeds for own in each) and "forecast" not in self.summary,
            "solution": True,
            "aggregates": self.numbers or self.kernels,
            "fit": self.fits,
            "convergence": True,
            "regularization": self.summary.get("regularization_curve"),
            "iterates": self.iterates,
        }
        return [name for name, shown in present.items() if shown]


class Picture(NamedTuple):
    """Its panels are all of one size, so that a page can rearrange them."""

    png: bytes
    rows: int
    columns: int
    #: The title of each panel, row by row.
    titles: list[str]
