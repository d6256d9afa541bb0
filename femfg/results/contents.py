"""What a result consists of."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from femfg.arrays import Array
from femfg.case.case import Case
from femfg.data.records import CurveFit, Door, Fit, ParameterPosterior, Speeds, TrackFit, recovered
from femfg.errors import InputError
from femfg.fem.space import NodalSpace

#: Of result folders and checkpoints. A change of layout needs a new number and a migration.
FORMAT_VERSION = 3
FIELDS = (
    "obstacle",
    "value",
    "density",
    "terminal_rate",
    "velocity",
    "obstacle_std",
    "density_std",
)

_OF_OBSTACLE = {"obstacle", "obstacle_std", "true_obstacle", "deviations", "between"}
#: Keys of a summary that a population need not have.
_OF_ALL = ("populations", "doors", "outflow", "egress", "law")


#: The key of ε, with a row for each axis or one for all, where it is not one number.
DIFFUSION = "diffusion"


#: The name of the field in which a design keeps the density of its guess.
AT_GUESS = "density_at_guess"


def rate_key(population: str) -> str:
    """That of the rate of becoming one of this population, with a row for each time."""
    return f"switch-{population}"


def stored_as(unknown: str, part: str = "") -> str:
    """The key in `Contents.fields` of the obstacle or of a field; or of a part of its error bar."""
    if unknown != "obstacle":
        return f"field-{unknown}{part and f'-{part}'}"
    return {"": unknown, "std": "obstacle_std"}.get(part, part)


class Rows(Protocol):
    """Fields in a row, which need not all be in memory at once."""

    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Array: ...


@dataclass(frozen=True)
class _Chosen:
    rows: Rows
    numbers: list[int]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Array:
        return self.rows[self.numbers[index]]


@dataclass(frozen=True)
class Contents:
    space: NodalSpace
    summary: dict[str, Any]
    #: A stationary result has the single time 0.
    times: Array
    #: The order of the time scheme.
    order: int
    #: value, density and density_std have a row for each time, iterates one for each iteration, and
    #: terminal_rate a single one. obstacle, obstacle_std and true_obstacle have one for each of
    #: `obstacle_times`. deviations has as many for each direction of the posterior in turn, and
    #: between for each experiment. Other unknown fields have the same, with keys from `stored_as`.
    fields: dict[str, Rows]
    #: The components of −q at the nodes, for the index of a time. All ranks must ask together.
    velocity: Callable[[int], list[Array]]
    fits: list[Fit] = field(default_factory=list)
    #: The case, or its text if the result was loaded.
    case: Case | str = ""
    _: KW_ONLY
    #: The times between which b is linear, or None if it does not depend on time.
    obstacle_times: Array | None = None
    doors: list[Door] = field(default_factory=list)
    tracks: list[TrackFit] = field(default_factory=list)
    parameters: ParameterPosterior | None = None
    #: What the fit's views measured.
    speeds: list[Speeds] = field(default_factory=list)
    #: That of a steady stream in this game.
    law: Speeds | None = None
    #: For the curves that were fitted, by name.
    curves: dict[str, CurveFit] = field(default_factory=dict)
    #: Whether it stands for a whole series, whose experiments share only the unknowns.
    of_series: bool = False
    #: If there are several, what is each one's own. The density here is then their sum.
    populations: dict[str, "Contents"] = field(default_factory=dict)
    #: If they have a b each, the rows of one follow those of the other.
    obstacle_count: int = 1

    def named_parts(self) -> list[tuple[str, "Contents"]]:
        """The whole and each of several populations, with the endings of their fields' names."""
        return [("", self), *((f"_{name}", self.of(name)) for name in self.populations)]

    def exported(self, whole: "Contents") -> list[str]:
        """The fields that stand for this one of the `named_parts` in files, but for velocities."""
        names = ["density", "value", "density_std"]
        if whole.obstacle_count == 1 if self is whole else whole.obstacle_count > 1:
            names += ["obstacle", "obstacle_std"]
        own = [name for name in names if name in self.fields]
        return own + (list(self.unknown_fields) if self is whole else [])

    def of(self, population: str | None) -> "Contents":
        """The result as one population sees it; or with None, as it is."""
        if population is None:
            return self
        names = list(self.summary.get("populations", ()))
        if population not in names:
            known = f"The populations are {', '.join(names)}" if names else "This result has one"
            raise InputError(f"There is no population named {population!r:.60}. {known}.")
        if not self.populations:
            return self
        own, rows = self.populations[population], len(self.fields["obstacle"])
        each, shared = rows // self.obstacle_count, dict(self.fields)
        first = each * (names.index(population) % self.obstacle_count)
        for key in _OF_OBSTACLE & shared.keys():
            chosen = [k for k in range(len(shared[key])) if 0 <= k % rows - first < each]
            shared[key] = _Chosen(shared[key], chosen)
        summary = {key: value for key, value in self.summary.items() if key not in _OF_ALL}
        return replace(
            self, summary=summary | self.summary["populations"][population],
            fields=shared | own.fields, velocity=own.velocity, doors=own.doors, tracks=own.tracks,
            speeds=own.speeds, law=own.law, populations={}, obstacle_count=1,
        )  # fmt: skip

    @property
    def unknown_fields(self) -> dict[str, str]:
        """The keys of the unknown fields, their error bars and the kernels, by users' names."""
        names = (key.split("-")[1] for key in self.fields if key.startswith("field-"))
        keys = {n + end: stored_as(n, end[1:]) for n in names for end in ("", "_std")}
        return {name: key for name, key in keys.items() if key in self.fields}

    def moves(self, name: str) -> bool:
        """Whether a field changes with time."""
        if name in self.unknown_fields:
            return len(self.fields[self.unknown_fields[name]]) > 1
        return (
            self.obstacle_times is not None if name.startswith("obstacle") else not self.stationary
        )

    @property
    def stationary(self) -> bool:
        return bool(self.summary.get("stationary"))

    @property
    def thinned(self) -> bool:
        return not self.stationary and len(self.times) <= self.summary["steps"]

    def nearest(self, time: float) -> int:
        """The index of the stored time that is closest."""
        return int(np.abs(self.times - time).argmin())

    def at(self, name: str, time: float | None = None) -> Array:
        """A field at any time: by default T for the density, and 0 for the others.

        The velocity has a row for each axis.
        """
        if name in self.unknown_fields:
            rows = self.fields[self.unknown_fields[name]]  # That of a kernel has one for each time.
            return _combine(
                self._step_weights(time or 0.0) if len(rows) > 1 else {0: 1}, rows.__getitem__
            )
        if (
            self.of_series
            and name in FIELDS
            and not (name.startswith("obstacle") and recovered(self.summary))
        ):
            raise InputError(
                f"Each experiment of this fit has its own {name}. Open one of the folders "
                f"{', '.join(self.summary['series']['experiments'])} in it."
            )
        if self.populations and (
            name in ("value", "velocity", "terminal_rate")
            or (name in _OF_OBSTACLE and self.obstacle_count > 1)
        ):
            raise InputError(
                f"Each population has its own {name}. Name one of {', '.join(self.populations)}, "
                "with population= or --population."
            )
        if name == "velocity":
            return _combine(self._step_weights(time or 0.0), lambda i: np.array(self.velocity(i)))
        if name == "obstacle_std" and self.summary.get("statistical_error") == 0:
            return self.space.zeros()
        rows = self._rows(name)
        if name == "terminal_rate":
            return rows[0]
        if name not in ("value", "density", "density_std"):
            return _combine(self.knot_weights(time or 0.0), rows.__getitem__)
        if time is None:
            time = 0.0 if name == "value" else self.times[-1]
        return _combine(self._step_weights(time), rows.__getitem__)

    def knot_weights(self, time: float) -> dict[int, float]:
        """The share of each row of the obstacle at a time."""
        if (knots := self.obstacle_times) is None:
            return {0: 1.0}
        self._check(time)
        place = float(np.interp(time, knots, np.arange(len(knots))))
        share = place % 1
        return {int(place): 1 - share} | ({int(place) + 1: share} if share else {})

    def _step_weights(self, time: float) -> dict[int, float]:
        """The share of each stored step at a time."""
        if self.stationary:
            return {0: 1.0}
        self._check(time)
        times, nearest = self.times, self.nearest(time)
        if time == times[nearest]:
            return {nearest: 1.0}
        if self.thinned and abs(times[nearest] - time) > 1e-6 * times[-1]:
            raise InputError(
                f"The time {time:g} was not stored, because output.every thinned the steps. "
                f"The nearest stored time is {times[nearest]:.8g}."
            )
        # Cubics keep the accuracy of the second-order scheme; lines keep Euler's positivity.
        width = min(2 * self.order, len(times))
        first = np.clip(np.searchsorted(times, time) - self.order, 0, len(times) - width)
        near = range(first, first + width)
        return {
            i: np.prod([(time - times[j]) / (times[i] - times[j]) for j in near if j != i])
            for i in near
        }

    def _check(self, time: float) -> None:
        if not 0 <= time <= self.times[-1] * (1 + 1e-12):
            raise InputError(f"The time {time:g} lies outside the result, [0, {self.times[-1]:g}].")

    def _rows(self, name: str) -> Rows:
        if name in self.fields and name in (*FIELDS, "true_obstacle"):
            return self.fields[name]
        if name == "obstacle_std":
            raise InputError(
                "This result has no error bar for the obstacle: "
                + (
                    "it is a forward solve, a forecast or a calibration, in which b is given."
                    if not recovered(self.summary)
                    else "the notes in its summary say why."
                    if "statistical_error" in self.summary
                    else "an earlier femfg wrote it. Run the inversion again."
                )
            )
        if name == "density_std":
            raise InputError("Only a forecast with a band has a density_std.")
        if name == "terminal_rate":
            raise InputError("A stationary result has no terminal_rate.")
        if name.removesuffix("_std") in self.unknown_fields:
            raise InputError(f"This result has no {name}: no error bar of that field was found.")
        known = ", ".join([*FIELDS, *self.unknown_fields])
        raise InputError(f"There is no field {name!r}. The fields are {known}.")


def _combine(weights: dict[int, float], row: Callable[[int], Array]) -> Array:
    return np.sum([weight * row(index) for index, weight in weights.items()], axis=0)


def check_version(document: dict[str, Any], place: object) -> None:
    version = document.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{place}: its format version is {version}, but this femfg reads up to "
            f"{FORMAT_VERSION}. Upgrade femfg."
        )
