"""A monotone form of any expression in p, by Kaucher's interval arithmetic.

Each component of p is the interval from its forward to its backward difference, in either order.
The upper end of H then never falls as uᵢ − uⱼ grows, and it is H(p) where both differences agree.
Squares are split as in Engquist and Osher's flux, so that the rates stay continuous.
"""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Mapping

from femfg.fem import graph
from femfg.fem.graph import ONE, ZERO, Expr, apply, positive, square, substitute, total, where

#: The upper end, and the lower.
type Interval = tuple[Expr, Expr]

_RISING = ("+", "min", "max", "exp", "sinh", "tanh", "tan", "atan", "asin", "erf", "sign")
_TINY = 1e-60


def upper_end(root: Expr, momenta: Mapping[Expr, Interval]) -> Expr:
    root, found = _with_squares_completed(root, list(momenta)), dict(momenta)
    for node in graph.in_order([root]):
        if any(operand in found for operand in node.operands):
            found[node] = _extend(node, found)
    return found[root][0]


def degree(root: Expr, variables: Collection[Expr]) -> float:
    """As a polynomial. It is infinite if that is none."""
    return _degrees(root, variables)[root]


def _degrees(root: Expr, variables: Collection[Expr]) -> dict[Expr, float]:
    found: dict[Expr, float] = {}
    for node in graph.in_order([root]):
        parts = [found[operand] for operand in node.operands]
        if not any(parts):
            found[node] = float(node in variables)
        elif node.op in ("+", "-") or (node.op == "where" and not parts[0]):
            found[node] = max(parts)
        else:
            found[node] = (
                sum(parts) if node.op == "*" or (node.op == "/" and not parts[1]) else math.inf
            )
    return found


def _with_squares_completed(root: Expr, p: list[Expr]) -> Expr:
    """A convex quadratic form is then a sum of squares, and its upper end is convex too."""
    degrees = _degrees(root, p)
    used = [root, *(x for node, own in degrees.items() if own > 2 for x in node.operands)]
    return substitute(root, {node: _completed(node, p) for node in used if degrees[node] == 2})


def _completed(form: Expr, p: list[Expr]) -> Expr:
    slopes, origin = [graph.derivative(form, own) for own in p], dict.fromkeys(p, 0.0)
    matrix = [[graph.derivative(slope, own) for own in p] for slope in slopes]
    drift, result = [substitute(slope, origin) for slope in slopes], substitute(form, origin)
    for k, own in enumerate(p):
        pivot, later = matrix[k][k], range(k + 1, len(p))
        shares = {j: where(pivot, matrix[k][j] / pivot, 0.0) for j in later}
        shift = where(pivot, drift[k] / pivot, 0.0)
        result += pivot / 2 * square(own + total(shares[j] * p[j] for j in later) + shift)
        result += where(pivot, 0.0, drift[k]) * own - drift[k] * shift / 2
        result += total(where(pivot, 0.0, matrix[k][j]) * (own * p[j]) for j in later)
        for i, j in itertools.product(later, later):
            matrix[i][j] -= shares[i] * matrix[k][j]
        for j in later:
            drift[j] -= shares[j] * drift[k]
    return result


def _extend(node: Expr, found: Mapping[Expr, Interval]) -> Interval:
    parts = [found.get(operand, (operand, operand)) for operand in node.operands]
    (op, (a, *_, b)), x, y = (node.op, [*node.args, node.args[-1]]), parts[0], parts[-1]
    if op in _RISING:
        return apply(op, *(up for up, _ in parts)), apply(op, *(low for _, low in parts))
    match op:
        case "-":
            return x[0] - y[1], x[1] - y[0]
        case "*" if a not in found or b not in found:
            return _scaled(a, y) if a not in found else _scaled(b, x)
        case "*":
            powers = [_power(found[base], n) for base, n in Counter(_factors(node, found)).items()]
            while powers[1:]:
                powers.append(_product(powers.pop(), powers.pop()))
            return powers[0]
        case "/" if b not in found:
            return _scaled(1 / b, x)
        case "/":
            inverse = 1 / y[1], 1 / y[0]
            return _product(x, inverse) if a in found else _scaled(a, inverse)
        case "pow" if b.op == "value" and b.args[0].is_integer() and b.args[0] > 0:
            return _power(x, int(b.args[0]))
        case "pow":
            up, low = (apply(op, apply("max", end, _TINY), b) for end in x)
            return where(b > 0, up, low), where(b > 0, low, up)
        case "sqrt" | "log":
            return apply(op, apply("max", x[0], _TINY)), apply(op, apply("max", x[1], _TINY))
        case "acos":
            return apply(op, x[1]), apply(op, x[0])
        case "abs" | "cosh":
            up, low = (
                apply(op, positive(i)) + apply(op, positive(-j)) - apply(op, ZERO)
                for i, j in (x, x[::-1])
            )
            return up, low
        case "where":
            return where(x[0], parts[1][0], y[0]), where(x[0], parts[1][1], y[1])
    # A comparison takes the middle. A sine takes Lax and Friedrichs' flux, with the slope 1.
    middle = apply(op, *((up + low) / 2 for up, low in parts))
    width = (x[0] - x[1]) / 2 if op in ("sin", "cos") else ZERO
    return middle + width, middle - width


def _factors(node: Expr, found: Mapping[Expr, Interval]) -> list[Expr]:
    if node.op == "*" and all(operand in found for operand in node.args):
        return [factor for operand in node.args for factor in _factors(operand, found)]
    return [node]


def _scaled(factor: Expr, x: Interval) -> Interval:
    return factor * where(factor > 0, *x), factor * where(factor > 0, *x[::-1])


def _power(x: Interval, exponent: int) -> Interval:
    def raised(base: Expr) -> Expr:
        return math.prod([base] * exponent, start=ONE)

    if exponent % 2:
        return raised(x[0]), raised(x[1])
    up, low = (raised(positive(a)) + raised(positive(-b)) for a, b in (x, x[::-1]))
    return up, low


def _product(x: Interval, y: Interval) -> Interval:
    """xy = ((x + y)² − (x − y)²)/4."""
    plus, minus = _power((x[0] + y[0], x[1] + y[1]), 2), _power((x[0] - y[1], x[1] - y[0]), 2)
    return (plus[0] - minus[1]) / 4, (plus[1] - minus[0]) / 4
