"""The small parts of a result, of which every rank has a copy. They need no solver."""

from dataclasses import dataclass
from typing import Any, Literal

from femfg.arrays import Array, Indices


@dataclass(frozen=True)
class Fit:
    """Data beside their fit, thinned to what a picture can show."""

    label: str
    points: Array
    data: Array
    fitted: Array


@dataclass(frozen=True)
class TrackFit:
    """Measured tracks, thinned to what a picture can show, and sorted by id and then by time."""

    ids: Indices
    times: Array
    #: Wrapped into the domain along its periodic axes.
    points: Array
    #: How many agents were measured inside the room at these times.
    count_times: Array
    counts: Array
    #: With a view, `counts` are those within it, and this is the modelled crowd there.
    modelled: Array | None = None


@dataclass(frozen=True)
class Speeds:
    """How fast agents move at these densities."""

    densities: Array
    speeds: Array


@dataclass(frozen=True)
class ParameterPosterior:
    """A draw is values + ξ·shared + η·own, with standard normal η, and the ξ of b's draw."""

    names: Array
    values: Array
    #: The lower ones, and the upper ones.
    bounds: Array
    shared: Array
    own: Array


@dataclass(frozen=True)
class Door:
    """An open part of the boundary. Every rank has all of it."""

    kind: Literal["exit", "entrance"]
    #: Coordinates of shape (facets, corners, dimension).
    facets: Array
    #: Agents per unit time through each facet of an entrance: (stored times, facets).
    inflow: Array | None = None


def recovered(summary: dict[str, Any]) -> bool:
    """Whether this is the summary of a run that recovered b."""
    return "method" in summary and summary.get("obstacle") != "given"
