"""Formulas of case files: parsed against a whitelist, never executed."""

import ast
import copy
import difflib
import functools
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from femfg.errors import InputError

MAX_LENGTH = 20_000
MAX_DEPTH = 200

type Library = Mapping[str, Callable[..., Any]]
#: A number, a variable, or (operation, operand, ...).
type Tree = float | str | tuple[Any, ...]

_UNARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    *("exp", "log", "log10", "sqrt", "abs", "sign", "erf"),
)
_ARITY = dict.fromkeys(_UNARY, 1) | {"atan2": 2, "pow": 2, "min": 2, "max": 2, "where": 3}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_CONSTANTS = {"pi": np.pi, "e": np.e}
#: The names that mean something in every formula.
BUILT_IN = frozenset({*_ARITY, *_ALIASES, *_CONSTANTS})
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow"}
_COMPARISONS = {
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip
# Truth values are the numbers 0 and 1, so that logic needs no operations of its own.
_LOGIC = {ast.And: "min", ast.Or: "max", ast.BitAnd: "min", ast.BitOr: "max"}

ARITHMETIC: Library = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "curve": operator.call,
}  # fmt: skip


def _erf(x: ArrayLike) -> Any:
    from scipy.special import erf

    return erf(x)


def _indicator(name: str) -> Callable[[Any, Any], Any]:
    return lambda a, b: 1.0 * getattr(operator, name)(a, b)


NUMPY: Library = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in _UNARY if hasattr(np, name)},
    **{name: getattr(np, alias) for alias, name in _ALIASES.items() if hasattr(np, alias)},
    **{name: _indicator(name) for name in _COMPARISONS.values()},
    "erf": _erf,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
}


class Formula:
    """An expression in the given variables that NumPy or UFL can evaluate."""

    def __init__(self, text: str, variables: Collection[str], curves: Collection[str] = ()) -> None:
        """Those of the variables that are `curves` are functions of m or of r."""
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
        self._allowed, self._curves = variables, curves
        #: The variables that the formula uses.
        self.variables: set[str] = set()
        source = " ".join(text.replace("^", "**").replace("−", "-").replace("–", "-").split())
        try:
            if "#" in source:
                raise SyntaxError("# has no meaning here")
            with warnings.catch_warnings(action="ignore"):
                syntax = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except (SyntaxError, ValueError) as error:
            raise InputError(
                f"cannot read the formula {_shorten(text)!r}: {getattr(error, 'msg', error)}. "
                "Check the brackets, and write every product with *"
            ) from None
        self._tree = self._translate(syntax.body, 0)

    def __call__(self, values: Mapping[str, Any], library: Library = NUMPY) -> Any:
        with np.errstate(all="ignore"):
            return _evaluate(self._tree, values, library)

    def lifted(self, constants: Mapping[str, float]) -> tuple["Formula", dict[str, float]]:
        """The formula with a name for each of its numbers, and their values.

        Whole exponents stay, even if `constants` spell them, as their bases may be negative.
        """
        numbers: dict[str, float] = {}

        def lift(tree: Tree) -> Tree:
            if isinstance(tree, float):
                numbers[name := f"#{len(numbers)}"] = tree
                return name
            if isinstance(tree, str):
                return tree
            if tree[0] == "pow" and (power := self._of(tree[2])).variables <= constants.keys():
                exponent = float(power(constants))
                if exponent.is_integer():
                    return "pow", lift(tree[1]), exponent
            return tree[0], *map(lift, tree[1:])

        twin = copy.copy(self)
        twin._tree = lift(self._tree)
        return twin, numbers

    def conditions(self) -> list["Formula"]:
        """Expressions at whose changes of sign the formula may jump."""
        parts = [part for part in _parts(self._tree) if isinstance(part, tuple)]
        trees = [("-", *part[1:]) for part in parts if part[0] in _COMPARISONS.values()]
        trees += [part[1] for part in parts if part[0] == "sign"]
        return list(map(self._of, dict.fromkeys(trees)))

    def _of(self, tree: Tree) -> "Formula":
        twin = copy.copy(self)
        twin._tree, twin.variables = tree, {part for part in _parts(tree) if isinstance(part, str)}
        return twin

    def _translate(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def each(*nodes: ast.expr) -> list[Tree]:
            return [self._translate(child, depth + len(nodes) // 2 + 1) for child in nodes]

        def one(child: ast.expr) -> Tree:
            return self._translate(child, depth + 1)

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return _finite(float(value) if abs(value) < 1e308 else np.inf)
            case ast.Name(id=name):
                return self._name(name)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return one(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _apply("*", -1.0, one(operand))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _apply("eq", one(operand), 0.0)
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _ARITHMETIC:
                return _apply(_ARITHMETIC[type(op)], one(left), one(right))
            case ast.BinOp(op=op, left=a, right=b) if type(op) in _LOGIC and _are_conditions(a, b):
                return _apply(_LOGIC[type(op)], one(a), one(b))
            case ast.BoolOp(op=op, values=values) if _are_conditions(*values):
                return _chain(_LOGIC[type(op)], each(*values))
            case ast.Compare(ops=[_] | [_, _] as ops) if all(type(o) in _COMPARISONS for o in ops):
                middle = ast.walk(node.comparators[0]) if len(ops) == 2 else ()
                if any(isinstance(part, ast.Compare) for part in middle):
                    # The middle term is used twice, so nesting there doubles the work each time.
                    raise InputError("the middle of a < b < c cannot hold another comparison")
                terms = each(node.left, *node.comparators)
                pairs = zip(ops, terms, terms[1:], strict=False)
                return _chain("min", [_apply(_COMPARISONS[type(o)], a, b) for o, a, b in pairs])
            case ast.Call(func=ast.Name(id=name), args=[ast.Name(id=density)]) if (
                name in self._curves and not node.keywords and re.fullmatch(r"ms?|m_\w+|r", density)
            ):
                self.variables.add(name)
                return "curve", name, self._name(density)
            case ast.Call(func=ast.Name(id=name)) if name in self._curves:
                raise _curve_misused(name)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return _call(_ALIASES.get(name, name), each(*arguments))
        found = getattr(node, "op", node)
        raise InputError(
            f"a formula cannot hold this construct ({type(found).__name__}). Use numbers, "
            "+ - * / ^, functions, and comparisons joined by 'and' and 'or'"
        )

    def _name(self, name: str) -> Tree:
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name in self._curves:
            raise _curve_misused(name)
        if name not in self._allowed:
            raise InputError(
                f"unknown name {_shorten(name)!r}; this formula may use "
                f"{', '.join(self._allowed)} and pi"
            )
        self.variables.add(name)
        return name


def _evaluate(tree: Tree, values: Mapping[str, Any], library: Library) -> Any:
    if isinstance(tree, tuple):
        return library[tree[0]](*(_evaluate(operand, values, library) for operand in tree[1:]))
    return values[tree] if isinstance(tree, str) else tree


def _parts(tree: Tree) -> Iterator[Tree]:
    yield tree
    for operand in tree[1:] if isinstance(tree, tuple) else ():
        yield from _parts(operand)


def _call(name: str, arguments: list[Tree]) -> Tree:
    if name not in _ARITY:
        close = difflib.get_close_matches(name.lower(), _ARITY, n=1)
        hint = f"Did you mean {close[0]}?" if close else f"There are {', '.join(_ARITY)}"
        raise InputError(f"unknown function {_shorten(name)!r}. {hint}")
    if name in ("min", "max") and len(arguments) > 2:
        return _chain(name, arguments)
    if len(arguments) != _ARITY[name]:
        raise InputError(f"{name} takes {_ARITY[name]} argument(s), not {len(arguments)}")
    return _apply(name, *arguments)


def _apply(name: str, *operands: Tree) -> Tree:
    """Build a node. Constants are folded in floating point, where 9^9^9 overflows at once."""
    if not all(isinstance(operand, float) for operand in operands):
        if name == "/" and operands[1] == 0.0:
            raise InputError("the formula divides by zero")
        return (name, *operands)
    with np.errstate(all="ignore"):
        return _finite(float(NUMPY[name](*np.array(operands))))


def _chain(name: str, operands: list[Tree]) -> Tree:
    return functools.reduce(functools.partial(_apply, name), operands)


def _are_conditions(*nodes: ast.expr) -> bool:
    """Python reads x < 1 & y < 2 as x < (1 & y) < 2, so & must only join comparisons."""
    return all(
        isinstance(node, ast.Compare) or type(getattr(node, "op", None)) in (*_LOGIC, ast.Not)
        for node in nodes
    )


def _finite(value: float) -> float:
    if not np.isfinite(value):
        raise InputError("a constant part of the formula is not a finite number")
    return value


def _curve_misused(name: str) -> InputError:
    return InputError(f"{name} is a curve, so write it as {name}(m), or in a kernel as {name}(r)")


def _too_deep() -> InputError:
    return InputError(f"the formula is nested more than {MAX_DEPTH} levels deep")


def _shorten(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
