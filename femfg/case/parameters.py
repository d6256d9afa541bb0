"""Names for formulas: constants, and the numbers, curves and fields that an inversion recovers."""

import functools
import keyword
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, TypeAdapter, ValidationError, model_validator

from femfg.arrays import Array
from femfg.case.data import File, is_field_data
from femfg.case.description import Description, Number
from femfg.case.formula import BUILT_IN, Formula
from femfg.case.spline import MOST_KNOTS, Spline
from femfg.errors import InputError

_VARIABLES = ("x", "y", "z", "t", "m", "ms", "m0", "p", "px", "py", "pz")
#: A field is sampled by its name, so it cannot have one of these, or end in _std.
_RESULTS = (
    "obstacle",
    "true_obstacle",
    "value",
    "density",
    "velocity",
    "terminal_rate",
    "tracks",
    "density_at_guess",
    "velocity_x",
    "velocity_y",
    "velocity_z",
)
_LONGEST_NAME = 40
#: What a curve may be of.
CURVES = {"m": "densities", "r": "distances"}

#: The unknowns of a game: a number for each `Entry`, and the nodal values of each field.
type Values = dict[str, Any]


def _is_finite(value: Any) -> bool:
    real = isinstance(value, Real) and not isinstance(value, bool)
    return real and -1e308 < value < 1e308


def _guess(value: Any) -> float | str | tuple[float, ...]:
    if isinstance(value, str):
        return value
    listed = isinstance(value, list | tuple | np.ndarray)
    numbers = tuple(value) if listed else (value,)
    if not all(map(_is_finite, numbers)):
        raise ValueError(f"should be a finite number, but is {value!r:.80}")
    return tuple(map(float, numbers)) if listed else float(value)


class Parameter(Description):
    """An unknown number, curve or field.

    An inversion starts from `guess`, and a forward solve uses it.
    """

    _table = "parameters"

    #: For a curve, also a formula in m or r, or a value for each knot. For a field, one in x, y, z.
    guess: Annotated[Any, PlainValidator(_guess)]
    lower: Number | None = None
    upper: Number | None = None
    #: "m" makes it a curve of the density, which formulas write as F(m), and "r" one of the
    #: distance, which a kernel writes as K(r). "space" makes it a field.
    of: Literal["m", "r", "space"] | None = None
    #: The densities or distances between which a curve is a cubic.
    knots: tuple[Number, ...] | None = None
    monotone: Literal["increasing", "decreasing"] | None = None

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        """A checkpoint knows its case by this text, so a number's must not grow."""
        return iter(list(self)[: None if self.of else 3])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower:g}) must be below upper ({self.upper:g})")
        if self.of in CURVES:
            self._check_curve()
        elif self.knots is not None or self.monotone or isinstance(self.guess, tuple):
            raise ValueError(
                'knots, monotone and a list of guesses belong to a curve: add of = "m" or "r"'
            )
        elif isinstance(self.guess, float):
            check_guess(self, np.array([self.guess]))
        elif self.of:
            Formula(self.guess, ("x", "y", "z"))
        else:
            raise ValueError(
                f'guess should be a number, but is {self.guess!r:.80}. A formula needs of = "m" '
                'or of = "space"'
            )
        return self

    def _check_curve(self) -> None:
        knots = np.array(self.knots or ())
        if len(knots) < 2 or not np.diff(knots).min() > 1e-6 * np.ptp(knots):
            what = CURVES[str(self.of)]
            raise ValueError(f"a curve needs knots: two {what} or more, in increasing order")
        if self.of == "r" and knots[0] < 0:
            raise ValueError(f"a distance cannot be negative, but the first knot is {knots[0]:g}")
        if len(knots) > MOST_KNOTS:
            raise ValueError(f"there are {len(knots)} knots, but the limit is {MOST_KNOTS}")
        if isinstance(self.guess, tuple) and len(self.guess) != len(knots):
            raise ValueError(f"guess has {len(self.guess)} values for {len(knots)} knots")
        check_guess(self, values := _at_knots(self))
        steps = np.diff(values) * {None: 0, "increasing": 1, "decreasing": -1}[self.monotone]
        if steps.min() < -1e-9 * np.abs(values).max():
            raise ValueError(
                f"the guess is not {self.monotone} after {self.of} = {knots[steps.argmin()]:g}"
            )


class _SizedCurve(Parameter):
    """A fit has found its guess to be no measure of its size."""

    size: float


def with_size(parameter: Parameter, value: float) -> Parameter:
    """With this guess. A curve keeps its own, which may fix its level, and takes only the size."""
    if parameter.of in CURVES:
        keys: dict[str, Any] = {**dict(parameter), "size": value}
        return _SizedCurve(**keys)
    return parameter.replace(guess=float(np.clip(value, *bounds(parameter))))


@dataclass(frozen=True)
class Entry:
    """One unknown number: a parameter, or one of those that make a curve."""

    guess: float
    lower: float
    upper: float
    #: What a change of it is measured against.
    size: float


def check_guess(parameter: Parameter, values: Array) -> None:
    """With the values that it takes."""
    if not np.isfinite(values).all():
        raise ValueError("the guess is not finite everywhere")
    slack = 1e-9 * np.abs(values).max(initial=0) * bool(parameter.of)
    lower, upper = bounds(parameter)
    if len(outside := values[(values < lower - slack) | (values > upper + slack)]):
        raise ValueError(f"guess ({outside[0]:g}) must lie between lower and upper")


def bounds(parameter: Parameter) -> tuple[float, float]:
    return Spline((), parameter.lower, parameter.upper).bounds


def size(parameter: Parameter, of_guess: float) -> float:
    """That of its guess, or else of its bounds."""
    if isinstance(parameter, _SizedCurve):
        return parameter.size
    return of_guess or max(abs(parameter.lower or 0.0), abs(parameter.upper or 0.0)) or 1.0


@functools.cache
def spline(curve: Parameter) -> Spline:
    assert curve.knots is not None
    return Spline(curve.knots, curve.lower, curve.upper, curve.monotone)


def entries(parameters: Mapping[str, Parameter]) -> dict[str, Entry]:
    """Those of the numbers and the curves."""
    found = {}
    for name, parameter in parameters.items():
        if parameter.of is None:
            guess = parameter.guess
            found[name] = Entry(guess, *bounds(parameter), size(parameter, abs(guess)))
        elif parameter.of in CURVES:
            curve, values = spline(parameter), _at_knots(parameter)
            sizes = np.full(len(values), size(parameter, np.abs(values).max()))
            sizes[1:] *= min(1, 2 / (len(values) - 1)) if parameter.monotone else 1
            rows = np.column_stack([curve.through(values), curve.entry_bounds, sizes]).tolist()
            for entry, row in zip(entry_names(name, len(rows)), rows, strict=True):
                found[entry] = Entry(*row)
    return found


def curve_names(parameters: Mapping[str, Any]) -> list[str]:
    return [name for name, entry in parameters.items() if getattr(entry, "of", None) in CURVES]


def entry_names(curve: str, count: int) -> list[str]:
    return [f"{curve}[{number}]" for number in range(count)]


def owner(entry: str) -> str:
    """The parameter that an entry belongs to."""
    return entry.partition("[")[0]


def _at_knots(curve: Parameter) -> Array:
    knots, guess = np.array(curve.knots), curve.guess
    of = str(curve.of)
    values = Formula(guess, (of,))({of: knots}) if isinstance(guess, str) else guess
    return np.broadcast_to(values, len(knots))


def checked_parameters(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError("should be a table of names, each with a number or { guess = ... }")
    checked = {checked_name(name): _entry(name, entry) for name, entry in table.items()}
    for name in (name for name, entry in checked.items() if getattr(entry, "of", "") == "space"):
        check_field_name(name)
    return checked


def check_field_name(name: str) -> None:
    """For a field that results hold by this name."""
    if name in _RESULTS or name.endswith("_std"):
        raise ValueError(f"the name {name} already has a meaning in results. Choose another")
    if len(name) > _LONGEST_NAME:
        raise ValueError(f"the name of a field may have {_LONGEST_NAME} letters at most")


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"{name!r} is no name for a formula. Use letters, digits and _")
    if name in _VARIABLES or name in BUILT_IN or keyword.iskeyword(name):
        raise ValueError(f"the name {name} already has a meaning in formulas. Choose another")
    return unicodedata.normalize("NFKC", name)  # As the parser of formulas does.


def _entry(name: str, entry: Any) -> Any:
    """A number, an unknown, or the values of a known field."""
    if isinstance(entry, Parameter) or (
        is_field_data(entry) and getattr(entry, "shape", None) != ()
    ):
        return entry
    try:
        if isinstance(entry, dict):
            return File(**entry) if "file" in entry else Parameter(**entry)
        return TypeAdapter(Number).validate_python(entry)
    except InputError as error:
        raise ValueError(re.sub(r"(?m)^field|parameters", name, str(error))) from None
    except ValidationError:
        raise ValueError(
            f"{name} should be a finite number or {{ guess = ... }}, but is {entry!r:.80}. "
            'A known field is { file = "..." }'
        ) from None
