"""The small parts of a result, of which every rank has a copy. They need no solver."""

from dataclasses import dataclass
from typing import Any, Literal

from femfg.arrays import Array, Indices

#: The label of a `Fit` ends so if its points are times.
OVER_TIME = "(t)"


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
    #: For each of three experiments or more, how far the others miss it. A forecast adds these.
    between: Array | None = None


@dataclass(frozen=True)
class CurveFit:
    """A curve with its standard deviation, and the share of the agents' time between `edges`."""

    densities: Array
    values: Array
    stds: Array
    edges: Array
    shares: Array


@dataclass(frozen=True)
class Door:
    """An open part of the boundary. Every rank has all of it."""

    kind: Literal["exit", "entrance"]
    #: Coordinates of shape (facets, corners, dimension).
    facets: Array
    #: Agents per unit time through each facet of an entrance: (stored times, facets).
    inflow: Array | None = None


def functions_of(summary: dict[str, Any], *of: str) -> dict[str, Any]:
    """The entries in a summary of the curves, which are `of` "m" or "r", or of the fields."""
    entries = (summary.get("parameters") or {}).items()
    return {name: entry for name, entry in entries if entry.get("of") in of}


def recovered(summary: dict[str, Any]) -> bool:
    """Whether this is the summary of a run that recovered b."""
    return "method" in summary and summary.get("obstacle") != "given"
