"""The terms of a game as UFL expressions."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import ufl

from femfg.case import game as model
from femfg.case.formula import ARITHMETIC, Formula, Library
from femfg.errors import InputError


def _is_uniform(expression: Any) -> bool:
    """Whether it is the same everywhere: a number, or made of constants."""
    leaves = ufl.corealg.traversal.traverse_unique_terminals(ufl.as_ufl(expression))
    return not any(isinstance(leaf, ufl.Coefficient | ufl.SpatialCoordinate) for leaf in leaves)


def _power(base: Any, exponent: Any) -> Any:
    if not _is_uniform(exponent):
        return ufl.exp(exponent * ufl.ln(base))
    if isinstance(base, ufl.classes.Sqrt):  # So that p^2 is a polynomial.
        return _power(base.ufl_operands[0], exponent / 2)
    if isinstance(exponent, float) and exponent in (1, 2, 3, 4):
        return functools.reduce(ARITHMETIC["*"], [base] * int(exponent))
    return base**exponent


def _odd_power(floor: Any, momenta: set[Any], crowd: set[Any], base: Any, exponent: Any) -> Any:
    """Continues a fractional power of the density to where it undershoots zero, monotonically."""
    whole = isinstance(exponent, float) and exponent.is_integer()
    fractional = not whole and _is_uniform(exponent) and not isinstance(base, ufl.classes.Sqrt)
    fields = _fields(base)
    if fractional and (fields & crowd or (fields and not fields & momenta)):
        return base * (base * base + floor * floor) ** ((exponent - 1) / 2)
    return _power(base, exponent)


def _fields(*expressions: Any) -> set[Any]:
    return {
        f for each in expressions for f in ufl.algorithms.extract_coefficients(ufl.as_ufl(each))
    }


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


def to_ufl(
    term: str,
    definition: str | Formula | Callable[..., Any],
    constants: Mapping[str, Any] | None = None,
    floor: Any = 0.0,
    densities: Mapping[str, Any] | None = None,
    **arguments: Any,
) -> Any:
    """A formula or callable for `term`, applied to UFL values of its `model.ARGUMENTS`.

    Below the density `floor`, a fractional power of it is rounded off. `densities` are those of
    the populations and of kernels, by name.
    """
    densities = densities or {}
    constants = {**(constants or {}), **densities}
    names = {**constants, **arguments}
    if isinstance(definition, str):
        definition = model.formula(term, definition, {"parameters": constants})
    if isinstance(definition, Formula):
        names |= dict(zip(model.AXES, arguments["x"], strict=False))
        if (p := arguments.get("p")) is not None:
            names |= dict(zip(model.MOMENTA, p, strict=False), p=ufl.sqrt(ufl.dot(p, p)))
        library = _UFL
        if definition.variables & {"m", "ms", "m0", *densities}:
            crowd = _fields(*densities.values(), *(arguments.get(n, 0) for n in ("m", "m0")))
            power = functools.partial(_odd_power, floor, _fields(0 if p is None else p), crowd)
            library = {**_UFL, "pow": power, "sqrt": lambda base: power(base, 0.5)}
        return ufl.as_ufl(definition(names, library))
    try:
        wanted = model.arguments(term, definition, constants)
        result = ufl.as_ufl(definition(*(names[name] for name in wanted)))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"game.{term}: the callable must build a UFL expression (use ufl.sin, not numpy.sin), "
            f"but it failed with: {error}"
        ) from error
    if result.ufl_shape:
        raise InputError(f"game.{term}: the callable gives shape {result.ufl_shape}, not a scalar.")
    return result
