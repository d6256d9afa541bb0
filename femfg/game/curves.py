"""A `Spline` in the forms. Its polynomials are numbers in a constant of fixed size."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl

from femfg.arrays import Array
from femfg.case.spline import FAR, MOST_KNOTS, Spline

#: The first and the last knot, and `Spline.ends`. Each interval's start and polynomial follow.
_HEAD, _PIECE = 6, 5
SLOTS = _HEAD + _PIECE * (MOST_KNOTS - 1)


def curve_numbers(spline: Spline, entries: Array) -> Array:
    pieces = np.full((MOST_KNOTS - 1, _PIECE), FAR)  # No density reaches the spare ones.
    pieces[: len(spline.knots) - 1] = np.column_stack([spline.knots[:-1], spline.pieces(entries)])
    return np.r_[spline.knots[0], spline.knots[-1], spline.ends(entries).ravel(), pieces.ravel()]


def curve_at(numbers: Sequence[Any], m: Any) -> Any:
    """From the components of the constant that hold its `curve_numbers`."""
    (first, last), below, above = numbers[:2], numbers[2:4], numbers[4:_HEAD]
    inside = ufl.conditional(m < first, first, ufl.conditional(m > last, last, m))
    start, a, b, c, d = _piece([numbers[i : i + _PIECE] for i in range(_HEAD, SLOTS, _PIECE)], m)
    slope, gap = _either(m > last, above, below)
    s, line = inside - start, slope * (m - inside)
    return a + s * (b + s * (c + s * d)) + line / ufl.sqrt(1 + (line / gap) * (line / gap))


def _piece(pieces: list[Sequence[Any]], m: Any) -> Sequence[Any]:
    """The one that holds m, by bisection."""
    if not (half := len(pieces) // 2):
        return pieces[0]
    return _either(m > pieces[half][0], _piece(pieces[half:], m), _piece(pieces[:half], m))


def _either(condition: Any, true: Sequence[Any], false: Sequence[Any]) -> list[Any]:
    return [ufl.conditional(condition, a, b) for a, b in zip(true, false, strict=True)]
