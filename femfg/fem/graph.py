"""Scalar expressions at a node and its neighbours, with their derivatives.

A scheme that is nonlinear in all edges of a node is no integral over cells, so UFL cannot state it.
It is built from these expressions instead. Equal ones are one object, so nothing is computed twice.
A truth value is the number 0 or 1, as in the formulas of a case.
"""

import math
import weakref
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from femfg.case.formula import NUMPY

#: The operations without operands. `field` has the source of a nodal field, `number` a constant
#: and an index into it, and `geometry` a column of the `Stars`.
LEAVES = ("value", "field", "number", "geometry")


class Expr:
    """An operation and its arguments. That of `at` is an expression at the neighbour in a slot."""

    __slots__ = ("__weakref__", "args", "op")
    op: str
    args: tuple[Any, ...]

    def __new__(cls, op: str, *args: Any) -> "Expr":
        key = op, *(arg if isinstance(arg, int | float | str) else (id(arg),) for arg in args)
        if (found := _MADE.get(key)) is None:
            _MADE[key] = found = super().__new__(cls)
            found.op, found.args = op, args
        return found

    @property
    def operands(self) -> tuple["Expr", ...]:
        """Those at the same node."""
        return () if self.op in (*LEAVES, "at") else self.args

    def __add__(self, other: "Operand") -> "Expr":
        return apply("+", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("+", other, self)

    def __sub__(self, other: "Operand") -> "Expr":
        return apply("-", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("-", other, self)

    def __mul__(self, other: "Operand") -> "Expr":
        return apply("*", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("*", other, self)

    def __truediv__(self, other: "Operand") -> "Expr":
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> "Expr":
        return apply("/", other, self)

    def __neg__(self) -> "Expr":
        return apply("-", 0.0, self)

    def __gt__(self, other: "Operand") -> "Expr":
        return apply("gt", self, other)

    def __lt__(self, other: "Operand") -> "Expr":
        return apply("lt", self, other)


_MADE = weakref.WeakValueDictionary[Any, Expr]()
type Operand = Expr | float
ZERO, ONE = Expr("value", 0.0), Expr("value", 1.0)


def expr(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else Expr("value", float(operand))


def field(source: Any) -> Expr:
    return Expr("field", source)


def at(nodal: Expr, slot: int) -> Expr:
    """An expression at a neighbour, or in slot 0 at the node. Each node evaluates it once."""
    plain = nodal in (ZERO, ONE) or (nodal.op == "field" and not slot)
    return nodal if plain else Expr("at", nodal, slot)


def apply(op: str, *operands: Operand) -> Expr:
    """With zeros and ones folded away, so that a derivative shows what it does not depend on."""
    args = tuple(map(expr, operands))
    if all(arg.op == "value" for arg in args):
        with np.errstate(all="ignore"):
            return expr(float(NUMPY[op](*np.array([arg.args[0] for arg in args]))))
    first, last = args[0], args[-1]
    if op == "where" and (first.op == "value" or args[1] is last):
        return last if first is ZERO else args[1]
    if (op in "*/" and first is ZERO) or (op == "*" and last is ZERO):
        return ZERO
    if (op in "+-" and last is ZERO) or (op in ("*", "/", "pow") and last is ONE):
        return first
    if (op == "+" and first is ZERO) or (op == "*" and first is ONE):
        return last
    return Expr(op, *args)


def total(terms: Iterable[Operand]) -> Expr:
    return expr(sum(terms, ZERO))


def where(condition: Operand, true: Operand, false: Operand) -> Expr:
    return apply("where", condition, true, false)


def positive(x: Operand) -> Expr:
    """max(x, 0), which keeps a NaN."""
    return where(apply("le", x, 0.0), 0.0, x)


def square(x: Expr) -> Expr:
    return x * x


def in_order(roots: Iterable[Expr]) -> list[Expr]:
    """Every expression after its operands."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        if waiting := [operand for operand in stack[-1].operands if operand not in done]:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def leaves(root: Expr) -> list[Expr]:
    return [node for node in in_order([root]) if not node.operands and node.op != "value"]


def substitute(root: Expr, replacements: Mapping[Expr, Operand]) -> Expr:
    new = {old: expr(replacement) for old, replacement in replacements.items()}
    for node in in_order([root]):
        if node not in new:
            new[node] = apply(node.op, *(new[x] for x in node.operands)) if node.operands else node
    return new[root]


def gradients(roots: Iterable[Expr], variable: Collection[Expr]) -> list[dict[int, Expr]]:
    """The derivatives of each root by a field, in each slot in which they are not zero.

    `variable` holds the symbols that all stand for that field.
    """
    roots, found = list(roots), dict[Expr, dict[int, Expr]]()
    for node in in_order(roots):
        if node in variable:
            slopes = {0: ONE}
        elif node.op == "at":
            slopes = {node.args[1]: at(derivative(node.args[0], *variable), node.args[1])}
        else:
            parts = [found[operand] for operand in node.operands]
            slots = sorted({slot for part in parts for slot in part})
            slopes = {s: _chain(node, *(part.get(s, ZERO) for part in parts)) for s in slots}
        found[node] = {slot: slope for slot, slope in slopes.items() if slope is not ZERO}
    return [found[root] for root in roots]


def derivative(root: Expr, *variable: Expr) -> Expr:
    """By a field at the node itself."""
    return gradients([root], variable)[0].get(0, ZERO)


#: f′ from x and f(x).
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda x, f: f,
    "log": lambda x, f: 1 / x,
    "sqrt": lambda x, f: 0.5 / f,
    "abs": lambda x, f: apply("sign", x),
    "sin": lambda x, f: apply("cos", x),
    "cos": lambda x, f: -apply("sin", x),
    "tan": lambda x, f: 1 + f * f,
    "asin": lambda x, f: 1 / apply("sqrt", 1 - x * x),
    "acos": lambda x, f: -1 / apply("sqrt", 1 - x * x),
    "atan": lambda x, f: 1 / (1 + x * x),
    "sinh": lambda x, f: apply("cosh", x),
    "cosh": lambda x, f: apply("sinh", x),
    "tanh": lambda x, f: 1 - f * f,
    "erf": lambda x, f: 2 / math.sqrt(math.pi) * apply("exp", -x * x),
}


def _chain(node: Expr, *slopes: Expr) -> Expr:
    """The derivative of an operation, from those of its operands."""
    (a, b), (da, db) = (node.args[0], node.args[-1]), (slopes[0], slopes[-1])
    match node.op:
        case "+" | "-":
            return apply(node.op, da, db)
        case "*":
            return (a + a) * da if a is b else da * b + a * db
        case "/":
            return (da - node * db) / b
        case "pow":
            return b * apply("pow", a, b - 1) * da + node * apply("log", a) * db
        case "min" | "max":
            return where(a < b if node.op == "min" else a > b, da, db)
        case "where":
            return where(a, slopes[1], db)
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
    return _SLOPES[node.op](a, node) * da if node.op in _SLOPES else ZERO
