"""The terms of a game as UFL expressions."""

import functools
from collections.abc import Callable
from typing import Any

import ufl

from femfg.errors import InputError
from femfg.model import game as model
from femfg.model.formula import ARITHMETIC, Library


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, float):
        return ufl.exp(exponent * ufl.ln(base))
    if isinstance(base, ufl.classes.Sqrt):  # So that p^2 is a polynomial.
        return _power(base.ufl_operands[0], exponent / 2)
    if exponent in (1, 2, 3, 4):
        return functools.reduce(ARITHMETIC["*"], [base] * int(exponent))
    return base**exponent


def _odd_power(base: Any, exponent: Any) -> Any:
    """Continues a fractional power of the density to where it undershoots zero, monotonically."""
    fractional = isinstance(exponent, float) and exponent > 0 and not exponent.is_integer()
    if fractional and ufl.algorithms.extract_coefficients(base):
        return base * (base * base + 1e-24) ** ((exponent - 1) / 2)
    return _power(base, exponent)


def _indicator(name: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: ufl.conditional(getattr(ufl, name)(a, b), 1.0, 0.0)


_SAME_NAME = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
_UFL: Library = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in (*_SAME_NAME, "exp", "sqrt", "sign", "erf")},
    **{name: _indicator(name) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "log": ufl.ln,
    "log10": lambda x: ufl.ln(x) / ufl.ln(10.0),
    "abs": abs,
    "pow": _power,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "where": lambda condition, a, b: ufl.conditional(ufl.ne(condition, 0.0), a, b),
}
_OF_DENSITY: Library = {**_UFL, "pow": _odd_power, "sqrt": lambda x: _odd_power(x, 0.5)}


def to_ufl(term: str, definition: str | Callable[..., Any], **arguments: Any) -> Any:
    """A formula or callable for `term`, applied to UFL values of its `model.ARGUMENTS`."""
    if isinstance(definition, str):
        names = arguments | dict(zip(model.AXES, arguments["x"], strict=False))
        if (p := arguments.get("p")) is not None:
            names |= dict(zip(model.MOMENTA, p, strict=False), p=ufl.sqrt(ufl.dot(p, p)))
        return ufl.as_ufl(
            model.formula(term, definition)(names, _OF_DENSITY if "m" in names else _UFL)
        )
    try:
        result = ufl.as_ufl(definition(*(arguments[n] for n in model.arguments(term, definition))))
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"game.{term}: the callable must build a UFL expression (use ufl.sin, not numpy.sin), "
            f"but it failed with: {error}"
        ) from error
    if result.ufl_shape:
        raise InputError(f"game.{term}: the callable gives shape {result.ufl_shape}, not a scalar.")
    return result
