"""A monotone numerical Hamiltonian for any convex H. Its form says which of three applies.

- H of |p| alone takes |p|² = Σ wᵢⱼ max(uᵢ − uⱼ, 0)²/Mᵢ, over the edges. On a box, that is the
  scheme of Achdou and Capuzzo-Dolcetta, and of the paper.
- A sum over the axes, as every quadratic H with a drift is, takes Engquist and Osher's flux along
  each. That splits H at its minimiser, so standing still costs L(0) = −min H.
- Any other H takes its extension to `intervals`.

In the first two, a difference sees the density along it. With that of its own node, a crowd
whose flow falls as it thickens would be taken from downwind, and would be unstable.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import ufl

from femfg.arrays import Array
from femfg.fem import graph
from femfg.fem.graph import (
    Expr,
    Operand,
    apply,
    at,
    field,
    positive,
    square,
    substitute,
    total,
    where,
)
from femfg.fem.graph_from_ufl import from_ufl
from femfg.fem.stars import Stars
from femfg.game.hamiltonian import NUDGE, Hamiltonian
from femfg.game.schemes.intervals import degree, upper_end
from femfg.game.schemes.search import Function, Results, Search, first_rise

_DENSITY, _SQUARE, _SLOPE = map(field, ("m", "p²", "p"))
#: A minimiser beyond this multiple of the scale of p is none.
_FAR = 1e9
#: The slope of a speed is a secant to a density that is lower by this share, so it has no jumps.
_THINNER = 0.1


class MonotoneHamiltonian:
    def __init__(
        self, stars: Stars, hamiltonian: Hamiltonian, scale: float, held: Sequence[Operand]
    ) -> None:
        """`scale` is that of p. Agents who are `held` along an axis must steer clear of a wall.

        That is a state constraint. Others are reflected, as diffusion has it however small it is.
        """
        self._stars, self._cap, self._scale, self._held = stars, hamiltonian.cap, scale, held
        m, *p = (ufl.Coefficient(stars.space.V) for _ in range(1 + len(stars.position)))
        self._scale_of_p = field(lambda _: np.array([scale]))  # So it needs no code of its own.
        self._others, self._places = list(map(field, hamiltonian.others)), dict[Expr, Expr]()
        self._minimizers: Results = {}
        self._edges, self._p = hamiltonian.edges, [field(f"p{axis}") for axis in range(len(p))]
        symbols = dict(zip([m, *p], [_DENSITY, *self._p], strict=True))
        self._H = from_ufl(stars, hamiltonian(ufl.as_vector(p), m), symbols)
        #: A p at which H is defined.
        self._inside = {
            own: field(lambda _, axis=axis: hamiltonian.inside[[axis]])
            if degree(self._H, [own]) > 2
            else NUDGE
            for axis, own in enumerate(self._p)
        }

    def __call__(self, u: Expr, m: Expr, others: Mapping[Expr, Expr]) -> Expr:
        H, p = substitute(self._H, {_DENSITY: m, **others}), self._p
        densities = [m, *(others.get(other, other) for other in self._others)]
        if self._cap is not None:
            return self._isotropic(u, self._capped(H), densities)
        if self.isotropic:
            return self._isotropic(u, self._by_length(H), densities)
        if all({*p} & {*graph.leaves(graph.derivative(H, own))} <= {own} for own in p):
            parts = (substitute(H, self._inside | {own: _SLOPE}) for own in p)
            sides = total(
                self._along(u, self._extended(h, axis), axis, densities)
                for axis, h in enumerate(parts)
            )
            return sides - (len(p) - 1) * substitute(H, self._inside)
        return upper_end(H, {own: self._stars.one_sided(u, axis) for axis, own in enumerate(p)})

    @property
    def isotropic(self) -> bool:
        """Whether H has p only as |p|."""
        return not {*self._p} & {*graph.leaves(self._by_length(self._H))}

    def _by_length(self, H: Expr) -> Expr:
        squares = {square(component) for component in self._p}
        lengths = (node for node in graph.in_order([H]) if _is_sum_of(node, squares))
        return substitute(H, dict.fromkeys(lengths, _SQUARE))

    def _isotropic(self, u: Expr, H: Expr, densities: list[Expr]) -> Expr:
        """For H as a function of |p|².

        If H = f(m)²|p|², each edge takes the mean of f at its ends. In a queue, where m f(m) falls,
        its start counts less, so that the flow along it does not fall as the start fills.
        """
        stars, terms = self._stars, list[tuple[Expr, Callable[[Expr], Expr]]]()
        if stars.delaunay:
            for w, drop, slot in zip(stars.weights, stars.drops(u), stars.slots, strict=True):
                terms.append((w / stars.volume * square(positive(drop)), partial(at, slot=slot)))
        else:
            for axis, side in itertools.product(range(len(self._p)), (0, 1)):
                p = stars.one_sided(u, axis)[side]
                ahead = partial(stars.ahead, axis=axis, side=side)
                terms.append((square(positive(-p if side else p)), ahead))
        at_rest, slope = substitute(H, {_SQUARE: NUDGE**2}), graph.derivative(H, _SQUARE)
        if not {*densities} & {*graph.leaves(slope)}:
            return substitute(H, {_SQUARE: total(term for term, _ in terms) + NUDGE**2})

        def along_edges(a: Expr) -> list[Expr]:
            root = apply("sqrt", positive(a) + NUDGE**2)
            thinner = substitute(root, {m: (1 - _THINNER) * m for m in densities})
            weight = 0.5 / apply("max", (thinner / root - 1) / _THINNER, 1.0)
            ends = ((ahead(root), ahead(weight)) for _, ahead in terms)
            return [square(end + share * (at(root, 0) - end)) for end, share in ends]

        if degree(H, [_SQUARE]) <= 1:
            means = along_edges(slope)
            return at_rest + total(x * a for (x, _), a in zip(terms, means, strict=True))
        # For H = a(m) |p|^γ, this gives each edge its mean of a exactly.
        typical = square(self._scale_of_p)
        rise = substitute(H, {_SQUARE: typical}) - at_rest + NUDGE
        power = where(
            rise > 2 * NUDGE, rise / (typical * substitute(slope, {_SQUARE: typical})), 1.0
        )
        factors = (apply("pow", mean / rise, power) for mean in along_edges(rise))
        length = total(x * factor for (x, _), factor in zip(terms, factors, strict=True))
        return substitute(H, {_SQUARE: length + NUDGE**2})

    def _capped(self, H: Expr) -> Expr:
        """As a function of |p|². Beyond the cap on |p|, H goes on along its tangent."""
        radial = substitute(H, dict.fromkeys(self._p, 0.0) | {self._p[0]: _SLOPE})
        length = apply("sqrt", _SQUARE)
        tangent = radial + graph.derivative(radial, _SLOPE) * (length - _SLOPE)
        return substitute(tangent, {_SLOPE: apply("min", length, field(self._cap))})

    def _extended(self, h: Expr, axis: int) -> Expr:
        """Along its tangent beyond the edges of H."""
        if self._edges is None or degree(h, [_SLOPE]) <= 2:
            return h
        low, high = (Expr("number", self._edges, 2 * axis + side) for side in (0, 1))
        inside = apply("min", apply("max", _SLOPE, low), high)
        level, slope = (substitute(x, {_SLOPE: inside}) for x in (h, graph.derivative(h, _SLOPE)))
        return level + where(apply("eq", _SLOPE, inside), 0.0, slope * (_SLOPE - inside))

    def _along(self, u: Expr, h: Expr, axis: int, densities: list[Expr]) -> Expr:
        """h(0) + ∫ max(h′, 0) from 0 to p⁻ + ∫ min(h′, 0) from 0 to p⁺."""
        stars, (result, *_) = self._stars, self._levels(h)
        walls, drift = (
            stars.open_sides[axis],
            substitute(graph.derivative(h, _SLOPE), {_SLOPE: 0.0}),
        )
        for side, p in enumerate(stars.one_sided(u, axis)):
            sign = 1 - 2 * side
            own = substitute(h, self._between(densities, axis, side, sign * drift))
            slope, (at_rest, least, bounded) = (
                sign * graph.derivative(own, _SLOPE),
                self._levels(own),
            )
            constrained = self._held[axis] * bounded
            allowed = apply("max", walls[side], 1 - constrained)
            level = where(
                allowed * (substitute(slope, {_SLOPE: p}) > 0), substitute(own, {_SLOPE: p}), least
            )
            rise = level - where(substitute(slope, {_SLOPE: 0.0}) > 0, at_rest, least)
            # A node on a wall has half a cell to empty through a whole face. What that adds
            # vanishes where p meets the wall's condition: no slope, or under a state constraint no
            # speed.
            again = where(constrained, level - least, rise)
            result += rise + walls[side] * (1 - walls[1 - side]) * again
        return result

    def _between(
        self, densities: list[Expr], axis: int, side: int, drift: Expr
    ) -> dict[Expr, Expr]:
        """In the middle of a difference; but at its end if they slow the drift that way, and at its
        start if they hasten it. Then the flow of traffic is monotone in the density too.
        """
        shares = {m: (1 - apply("sign", graph.derivative(drift, m))) / 2 for m in densities}
        return {m: m + s * (self._stars.ahead(m, axis, side) - m) for m, s in shares.items()}

    def _levels(self, h: Expr) -> tuple[Expr, Expr, Expr]:
        """h(0), min h, and whether there is a minimum. One that is infinite is the other."""
        at_rest, slope = substitute(h, {_SLOPE: 0.0}), graph.derivative(h, _SLOPE)
        if degree(h, [_SLOPE]) <= 2:
            curvature, drift = graph.derivative(slope, _SLOPE), substitute(slope, {_SLOPE: 0.0})
            bounded = _FAR * self._scale_of_p * curvature > apply("abs", drift)
            return at_rest, at_rest - where(bounded, drift * drift / (2 * curvature), 0.0), bounded
        search = Search(slope, _SLOPE, self._minimizer, self._minimizers)
        place = self._places.setdefault(h, field(lambda evaluate: search(evaluate)[0]))
        bounded = apply("abs", place) < _FAR * self._scale_of_p
        least = where(bounded, substitute(h, {_SLOPE: place}), at_rest)
        return where(apply("abs", at_rest) < np.inf, at_rest, least), least, bounded

    def _minimizer(self, slope: Function) -> tuple[Array]:
        found = first_rise(lambda s: slope(self._scale * np.sinh(s)), np.arcsinh(10 * _FAR))
        return (self._scale * np.sinh(found),)


def _is_sum_of(node: Expr, terms: set[Expr]) -> bool:
    waiting, found = [node], list[Expr]()
    while waiting and len(waiting) + len(found) <= len(terms):
        if (last := waiting.pop()).op == "+":
            waiting += last.args
        else:
            found.append(last)
    return not waiting and set(found) == terms
