"""The table [aggregates]: integrals, kernels, and numbers that clear a market."""

import graphlib
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from femfg.case.description import unknown_key
from femfg.case.formula import Formula
from femfg.case.parameters import check_field_name, checked_name, curve_names
from femfg.case.populations import density_names
from femfg.errors import InputError

MOST_AGGREGATES = 32
VELOCITIES, OFFSETS = ("vx", "vy", "vz"), ("rx", "ry", "rz")
_KEYS = {"kernel": ("kernel", "of"), "such_that": ("such_that", "equals", "guess")}


@dataclass(frozen=True)
class Aggregate:
    """The integral of `of`; its convolution with a `kernel`; or the number at which that integral
    `equals` another formula.
    """

    of: Formula
    kernel: Formula | None = None
    equals: Formula | None = None
    guess: float = 0.0

    @property
    def formulas(self) -> list[Formula]:
        return [formula for formula in (self.of, self.kernel, self.equals) if formula]

    @property
    def variables(self) -> set[str]:
        return set().union(*(formula.variables for formula in self.formulas))


def velocity_names(populations: Collection[str]) -> dict[str, tuple[int, int]]:
    """The population and the axis of each. Among several, a velocity needs its owner's name."""
    ends = [(f"_{name}", number) for number, name in enumerate(populations)]
    ends += [("", 0)] * (len(populations) < 2)
    return {v + end: (number, axis) for end, number in ends for axis, v in enumerate(VELOCITIES)}


def checked_aggregates(
    table: Any, parameters: Mapping[str, Any], populations: Collection[str]
) -> dict[str, str | dict[str, Any]]:
    if not isinstance(table, Mapping):
        raise ValueError('should be a table of names and formulas, such as mean = "x*m"')
    if len(table) > MOST_AGGREGATES:
        raise ValueError(f"{len(table)} aggregates are over the limit of {MOST_AGGREGATES}")
    checked = {checked_name(name): _entry(name, entry) for name, entry in table.items()}
    taken = {*parameters, *density_names(populations), *velocity_names(populations), "distance"}
    for name, entry in checked.items():
        if name in taken:
            raise ValueError(f"the name {name} already has a meaning in formulas. Choose another")
        if isinstance(entry, dict) and "kernel" in entry:
            check_field_name(name)
    parsed_aggregates(checked, parameters, populations)
    return checked


def parsed_aggregates(
    table: Mapping[str, Any], parameters: Mapping[str, Any], populations: Collection[str]
) -> dict[str, Aggregate]:
    """Each comes after those that it uses, unless those clear a market."""
    curves = curve_names(parameters)
    numbers = [n for n, entry in parameters.items() if isinstance(entry, float) or _unknown(entry)]
    local = ["x", "y", "z", "t", "m", *density_names(populations), *velocity_names(populations)]
    local += ["distance", *parameters, *table]
    fields = [name for name, entry in table.items() if "kernel" in _as_table(entry)]
    allowed = {
        "of": local, "such_that": local, "kernel": ["r", *OFFSETS, *numbers, *curves],
        "equals": ["t", *numbers, *(name for name in table if name not in fields)],
    }  # fmt: skip
    found = {}
    for name, entry in table.items():
        keys = {"of": "m"} | _as_table(entry)
        formulas = {}
        for key in (key for key in keys if key in allowed):
            try:
                formulas[key] = Formula(keys[key], allowed[key], curves)
            except InputError as error:
                raise ValueError(f"{name}{f'.{key}' * (keys[key] != entry)}: {error}") from None
        of = formulas.get("such_that", formulas["of"])
        kernel, equals = formulas.get("kernel"), formulas.get("equals")
        found[name] = Aggregate(of, kernel, equals, float(keys.get("guess", 0)))
    explicit = {name for name, aggregate in found.items() if not aggregate.equals}
    before = {name: sorted(aggregate.variables & explicit) for name, aggregate in found.items()}
    try:
        return {name: found[name] for name in graphlib.TopologicalSorter(before).static_order()}
    except graphlib.CycleError as error:
        circle = " uses ".join(error.args[1][::-1])
        raise ValueError(
            f"the definition is circular: {circle}. For a number that solves an equation, write "
            "{ such_that = ..., equals = ... }"
        ) from None


def _unknown(parameter: Any) -> bool:
    return hasattr(parameter, "guess") and not parameter.of


def _as_table(entry: str | dict[str, Any]) -> dict[str, Any]:
    return {"of": entry} if isinstance(entry, str) else entry


def _entry(name: str, entry: Any) -> str | dict[str, Any]:
    if not isinstance(entry, Mapping):
        return _text(name, entry)
    if len(kinds := [kind for kind in _KEYS if kind in entry]) != 1:
        raise ValueError(f"{name} should be a formula, or have either kernel or such_that")
    for key in sorted(map(str, entry.keys() - {*_KEYS[kinds[0]]})):
        raise ValueError(f"{name}.{key}: {unknown_key(key, _KEYS[kinds[0]])}")
    if "such_that" in entry and "equals" not in entry:
        raise ValueError(f"{name}.equals: this key is required")
    if not _is_finite(guess := entry.get("guess", 0)):
        raise ValueError(f"{name}.guess should be a finite number, but is {guess!r:.80}")
    return {k: float(v) if k == "guess" else _text(f"{name}.{k}", v) for k, v in entry.items()}


def _text(place: str, value: Any) -> str:
    if not (isinstance(value, str) or _is_finite(value)):
        raise ValueError(f"{place} should be a formula, but is {value!r:.80}")
    return value if isinstance(value, str) else repr(float(value))


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
