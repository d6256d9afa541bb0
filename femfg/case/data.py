"""Observations, and the files that they and the fields of a game come from."""

from datetime import date, time, timedelta
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from femfg.case.description import (
    Description,
    Flag,
    Integer,
    Listed,
    NonNegative,
    Number,
    Positive,
)
from femfg.case.foreign import is_instance, is_labelled
from femfg.case.samples import Samples
from femfg.case.tracks import Tracks
from femfg.case.units import moment, seconds

#: The kinds whose rows are the positions of agents.
OF_AGENTS = ("tracks", "positions")


class _Layout(Description):
    """What a file may leave open about its contents."""

    #: The coordinate along each axis of a bare matrix: "xy" if its rows are x, "yx" if y.
    axes: str | None = None
    #: The array, sheet or column to read, if the file holds several.
    variable: str | None = None
    #: Whether a bare matrix holds values at cell centres rather than on the grid i/N.
    centered: Flag = False
    #: The name of each column of a table without a header; "" skips a column.
    columns: tuple[str, ...] | None = None
    #: Whether a bare matrix includes the upper end of the box: for all axes, or for x, y, z.
    endpoint: Annotated[tuple[Flag, ...], Listed] | None = None
    #: The value that stands for a missing reading.
    nodata: Number | None = None

    @model_validator(mode="after")
    def _one_placing(self) -> Self:
        if self.centered and any(self.endpoint or ()):
            raise ValueError("cell centres include no end point; give centered or endpoint")
        return self


class File(_Layout):
    """A field of the game, read from a table or an array file."""

    _table = "field"

    file: Path


def is_function(value: Any) -> bool:
    """Whether this is a `dolfinx.fem.Function`, told without importing DOLFINx."""
    return hasattr(value, "function_space") and hasattr(value, "x")


def is_field_data(value: Any) -> bool:
    """Whether this object holds the values of a field, as opposed to a formula for it."""
    return (
        isinstance(value, File | Samples | np.ndarray) or is_function(value) or is_labelled(value)
    )


def _is_tracks(value: Any) -> bool:
    return isinstance(value, Tracks) or is_instance(value, "pedpy", "TrajectoryData")


def _values(value: Any) -> Any:
    if value is None or _is_tracks(value):
        return value
    if is_field_data(value) and not isinstance(value, File):
        return value
    raise ValueError(
        "should be Samples, Tracks, a NumPy array, a DataFrame, a DataArray or a dolfinx "
        "Function; or use file"
    )


def _start(value: Any) -> float | str | None:
    """A date is kept as text."""
    if value is None or (isinstance(value, str) and value == "first"):
        return value
    if isinstance(value, str | date | time | timedelta | np.datetime64 | np.timedelta64):
        if found := moment(str(value)):
            return str(value) if found.is_date else found.seconds
    elif isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        return float(value)
    raise ValueError(
        f'should be a number, a date such as 2024-05-01T12:00:00, or "first", but is {value!r:.80}'
    )


def _time_unit(value: Any) -> str | None:
    if value is None or (isinstance(value, str) and seconds(value)):
        return value
    raise ValueError(f'should be a unit such as "ms", "s", "min" or "h", but is {value!r:.80}')


def _view(value: Any) -> str | bool:
    if not isinstance(value, str | bool):
        raise ValueError(f'should be a condition such as "y > 0", or true, but is {value!r:.80}')
    return value


def _scale(value: Any) -> float | tuple[float, ...] | None:
    if value is None:
        return None
    factors = tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)
    numbers = all(isinstance(f, Real) and not isinstance(f, bool) for f in factors)
    if not (factors and numbers and all(0 < abs(f) < np.inf for f in factors)):
        raise ValueError(
            f"should be a number other than 0, or one for each axis, but is {value!r:.80}"
        )
    return float(value) if isinstance(value, Real) else tuple(map(float, factors))


def _sigma(value: Any) -> float | str | None:
    if value is None or (isinstance(value, str) and value.strip()):
        return value
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf:
        return float(value)
    raise ValueError(f"should be a positive number or the name of a column, but is {value!r:.80}")


class Data(_Layout):
    """One observation: u, m, the velocity −H_p(∇u), the terminal rate ∂u/∂t(·, T), tracks,
    positions without identities, or the series of an aggregate.

    With neither `file` nor `values`, a field is made by a forward solve on the same mesh.
    """

    _table = "data"

    kind: Literal[
        "value", "terminal_rate", "density", "velocity", "tracks", "positions", "aggregate"
    ]
    #: By default the readings' own times; without those, 0 for a value and T for a terminal rate.
    time: NonNegative | None = None
    file: Path | None = None
    #: `Samples`, `Tracks`, an array with axes in the order x, y, z, a Function, or an object of
    #: pandas, xarray or PedPy.
    values: Annotated[Any, PlainValidator(_values)] = None
    #: The standard deviation of the noise, as a fraction of the data's RMS.
    noise: NonNegative | None = None
    #: In place of `noise`: the same in the unit of the data, or the column that holds it.
    sigma: Annotated[float | str | None, PlainValidator(_sigma)] = None
    #: Seeds the noise of synthetic data.
    seed: Annotated[Integer, Field(ge=0)] | None = None
    #: For a terminal rate that is the quotient (u(T) − u(T − interval))/interval.
    #: For tracks and positions, the time between the positions that are used.
    interval: Positive | None = None
    #: Frames in a unit of time, for a file that counts frames and does not state it.
    frame_rate: Positive | None = None
    #: The unit of length of tracks in the case's unit, for all axes or each. It may be negative.
    scale: Annotated[float | tuple[float, ...] | None, PlainValidator(_scale)] = None
    #: Added to the positions of tracks, after `scale`.
    offset: Annotated[tuple[Number, ...], Listed] | None = None
    #: The time in the data that is t = 0 in the game: a number, a date, or "first".
    start: Annotated[float | str | None, PlainValidator(_start)] = None
    #: The unit of time of the case, for a file that states another. By default the horizon tells.
    time_unit: Annotated[str | None, PlainValidator(_time_unit)] = None
    #: Where everybody was tracked: a condition, or true for the whole room. The density there is
    #: fitted too. For positions, the part of the room in which agents could be seen.
    view: Annotated[str | bool, PlainValidator(_view)] = False
    #: Whether tracks are Brownian paths, or smooth as those of people are.
    likelihood: Literal["auto", "brownian", "smooth"] = "auto"
    #: Whose data they are. Left out, a density is that of all, and tracks are sorted by femfg.
    population: str | None = None
    #: For kind = "aggregate": an aggregate, a line, or "population".
    name: str | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file is not None and self.values is not None:
            raise ValueError("give file or values, not both")
        if self.interval is not None and self.kind not in ("terminal_rate", *OF_AGENTS):
            raise ValueError(
                'interval belongs to kind = "terminal_rate", "tracks" and "positions" only'
            )
        if (self.kind == "aggregate") != (self.name is not None):
            raise ValueError('kind = "aggregate" needs a name, and no other kind takes one')
        if self.kind in ("positions", "aggregate") and (self.synthetic or is_function(self.values)):
            raise ValueError(f'kind = "{self.kind}" needs a file, or a table as its values')
        if self.kind == "density" and self.time == 0:
            raise ValueError("a density needs a time after 0: m(·, 0) does not depend on b")
        if self.sigma is not None and self.noise is not None:
            raise ValueError("give noise, a fraction of the data's RMS, or sigma, not both")
        if isinstance(self.sigma, str) and self.synthetic:
            raise ValueError("sigma names a column, but there is no file")
        if self.kind in OF_AGENTS:
            self._check_tracks()
        elif _is_tracks(self.values):
            raise ValueError('Tracks need kind = "tracks"')
        else:
            for key in ("scale", "offset", "view", "likelihood"):
                if getattr(self, key) != type(self).model_fields[key].default:
                    raise ValueError(f'{key} belongs to kind = "tracks" or "positions" only')
        return self

    def _check_tracks(self) -> None:
        if self.kind == "positions" and self.likelihood != "auto":
            raise ValueError('likelihood belongs to kind = "tracks" only')
        for key in ("time", "noise", "sigma", "axes", "centered", "endpoint")[
            self.kind == "positions" :
        ]:
            if getattr(self, key) is not None and getattr(self, key) is not False:
                raise ValueError(f'{key} does not apply to kind = "{self.kind}"')
        if isinstance(self.values, Samples) or is_function(self.values):
            raise ValueError(f"the values of {self.kind} should be Tracks, or a table")

    @property
    def synthetic(self) -> bool:
        return self.file is None and self.values is None

    @property
    def sees_crowd(self) -> bool:
        """Whether it reads m, whatever the game."""
        return self.kind in ("density", "positions", "aggregate") or bool(self.view)

    def moment(self, horizon: float) -> float:
        """The time that the time grid must hit for this observation."""
        if self.kind == "terminal_rate":
            return horizon - (self.interval or 0.0)
        return self.time or 0.0
