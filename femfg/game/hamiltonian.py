"""The Hamiltonian, its Legendre transform, and the bound on the policy."""

import itertools
from functools import cached_property, partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from femfg.arrays import Array
from femfg.case.game import Game
from femfg.case.scales import Scales
from femfg.case.spelling import spell
from femfg.errors import InputError
from femfg.fem.evaluator import Evaluator
from femfg.fem.space import NodalSpace
from femfg.game.coefficients import QUADRATIC, Coefficients
from femfg.runtime import parallel

#: Moves p off 0, where the derivatives of |p| are 0/0, by far less than round-off elsewhere.
NUDGE = 1e-30
#: The corner of a speed law's H = f|p| is rounded to f √(p² + r²/f(0)²). The speed and the time
#: of walking are then off by r²/2, and standing still by choice saves the share r of one's time.
#: Behind a queue, hurrying gains nothing, and a smaller r leaves the crowd there all but undecided.
ROUNDING = 0.1
#: A speed law takes this fraction of the scale of the density for 0, as it may need a limit.
EMPTY = 1e-12
#: A one-sided H ends at this share of the least slope of the start.
_EDGE = 1e-4


class Hamiltonian:
    """H(p, x, m, t), checked to be convex in p."""

    def __init__(
        self, space: NodalSpace, game: Game, coefficients: Coefficients, scales: Scales,
        started: bool,
    ) -> None:  # fmt: skip
        """It may be defined on one side only, if the iteration is `started` from a value."""
        self._space, self._coefficients, self._scales = space, coefficients, scales
        self._dimension = space.domain.dimension
        #: The |p| at which |H_p| reaches the bound on the policy, if there is one.
        self.cap: dolfinx.fem.Function | None = None
        #: The densities of other populations that it uses.
        self.others = coefficients.others.density_symbols("hamiltonian")
        #: A p at which it is defined. It is not 0 if H is defined on one side only.
        self.inside = np.full(self._dimension, NUDGE)
        self._walks = game.speed is not None
        #: Whether H_p is p itself.
        self.quadratic = game.hamiltonian == QUADRATIC and not self._walks
        self._convex = self.quadratic or self._walks
        self.quadratic &= not coefficients.others.pushes
        #: The least and the largest p along each axis in turn. Beyond them, H goes on along its
        #: tangent: an iterate that strays there moves very fast, as the limit has it.
        self.edges: dolfinx.fem.Constant | None = None
        if started and not self._convex:
            self.edges = dolfinx.fem.Constant(
                space.mesh.dolfinx, np.tile([-1e300, 1e300], self._dimension)
            )
        if game.max_speed is not None:
            self.check()
            self.cap, self.quadratic = space.function(self._momentum_at(game.max_speed)), False

    @property
    def one_sided(self) -> bool:
        return bool((self.inside != NUDGE).any())

    def keep_inside(self, slopes: Array) -> None:
        """Set the `edges` of a one-sided H, from the slopes of the start along each axis."""
        assert self.edges is not None
        for axis in np.flatnonzero(self.inside != NUDGE):
            side, comm = np.sign(self.inside[axis]), self._space.comm
            least, most = (
                s * parallel.largest(comm, s * side * slopes[..., axis, :]) for s in (-1, 1)
            )
            if not (most > 0 and least > -_EDGE * most):
                raise InputError("solver.start: H is not defined at the slope of this value.")
            self.edges.value[2 * axis + int(side < 0)] = side * _EDGE * max(least, _EDGE * most)

    def check(self) -> None:
        if self._convex:
            return
        corners = self._scales.speed * np.array(
            [*itertools.product((1, -1), repeat=self._dimension)]
        )
        defined = corners[[self._is_defined(corner, 1.0) for corner in corners]]
        if 0 < len(defined) < len(corners):
            sides = np.sign(defined.sum(axis=0))
            self.inside = np.where(sides, sides * self._scales.speed, NUDGE)
        if self.one_sided and self.edges is None:
            raise InputError(
                f"game.hamiltonian: H is defined at p = {spell(defined[0])}, but not at "
                f'{spell(-defined[0])}. Such a game needs solver.start = {{ value = "..." }}, '
                "whose "
                "slope lies where H is defined."
            )
        self._check_convex()
        self._convex = True

    def __call__(self, p: Any, m: Any) -> Any:
        if pushes := self._coefficients.others.pushes:
            p = ufl.as_vector([x + pushes.get(axis, 0) for axis, x in enumerate(p)])
        if not self._walks:
            return self._coefficients.term("hamiltonian", p=p, m=m)
        floor, term = self._coefficients.floor, partial(self._coefficients.term, "hamiltonian")
        speed, free = (ufl.max_value(term(m=x + floor), 0.0) for x in (ufl.max_value(m, 0.0), 0.0))
        free = ufl.conditional(free > 0, free, 1.0)
        return speed * ufl.sqrt(ufl.dot(p, p) + (ROUNDING / free) ** 2)

    def legendre(self, p: Any, crowd: Any, m: Any = None) -> tuple[Any, Any]:
        """The q that maximises q·p − L(q) over |q| ≤ R in a `crowd`, and L(q) at the density m.

        For an isotropic H, q is H_p at p shortened to the length at which |H_p| = R. L is exact
        at m = crowd, and right to first order around it.
        """
        if not self.quadratic:
            p = p + ufl.as_vector([NUDGE] * self._dimension)
        if self.cap is not None:
            length = ufl.sqrt(ufl.dot(p, p))
            p = p * ufl.conditional(length > self.cap, self.cap / length, 1.0)
        if (edges := self.edges) is not None:
            p = ufl.as_vector(
                [
                    ufl.min_value(ufl.max_value(x, edges[2 * i]), edges[2 * i + 1])
                    for i, x in enumerate(p)
                ]
            )
        p = ufl.variable(p)
        q = ufl.diff(self(p, crowd), p)
        return q, ufl.dot(q, p) - self(p, crowd if m is None else m)

    def _policy_at(self, direction: Array, length: Array | float) -> Array:
        """H_p(length × direction) at each cell's nodes, with a length for each node."""
        return self._legendre_at(direction, length)[..., :-1]

    def _is_defined(self, direction: Array, length: float) -> bool:
        return not parallel.anywhere(
            self._space.comm, np.isnan(self._legendre_at(direction, length))
        )

    def _legendre_at(self, direction: Array, length: Array | float) -> Array:
        evaluate, unit, lengths = self._probe
        unit.value[:] = direction
        self._space.assign(lengths, np.broadcast_to(length, self._space.size))
        return evaluate(self._coefficients.at({}))

    @cached_property
    def _probe(self) -> tuple[Evaluator, dolfinx.fem.Constant, dolfinx.fem.Function]:
        unit = dolfinx.fem.Constant(self._space.mesh.dolfinx, np.zeros(self._dimension))
        lengths = self._space.function()
        crowd = self._space.function(np.full(self._space.size, self._scales.density))
        q, lagrangian = self.legendre(lengths * unit, crowd)
        return Evaluator(self._space, ufl.as_vector([*q, lagrangian])), unit, lengths

    def _directions(self) -> Array:
        random = np.random.default_rng(0).standard_normal(
            (4 * self._dimension - 4, self._dimension)
        )
        directions = np.vstack([np.eye(self._dimension), random])
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def _check_convex(self) -> None:
        """H is convex exactly if H_p is monotone. That is tried along and across rays."""
        comm, directions = self._space.comm, self._directions()
        sizes = self._scales.speed * np.geomspace(0.01, 30, 15)
        rays = [(d, s) for d in directions for s in (*-sizes[::-1], 0.0, *sizes)]
        bends = np.random.default_rng(1).standard_normal((len(directions), self._dimension))
        across = [
            (point, s)
            for s in sizes[2::3]
            for d, bend in zip(directions, bends, strict=True)
            for point in (d, d + 0.1 * bend)
        ]
        previous, bounded = None, self.inside != NUDGE
        for direction, length in rays + across:
            if bounded.any():  # The rays are reflected to its side.
                shifted = self.inside * (1e-3 + np.abs(length * direction) / self._scales.speed)
                direction, length = np.where(bounded, shifted, length * direction), 1.0
            p, q = length * direction, self._policy_at(direction, length)
            if parallel.anywhere(comm, np.isnan(q)):
                raise InputError(f"game.hamiltonian: H_p is not defined at p = {spell(p)}.")
            if previous is not None:
                with np.errstate(invalid="ignore"):
                    growth = (q - previous[1]) @ (p - previous[0])
                noise = 1e-10 * np.abs(q).sum(axis=-1) * np.abs(p - previous[0]).sum()
                if parallel.anywhere(comm, growth < -noise):
                    raise InputError(
                        f"game.hamiltonian: H is not convex in p between p = {spell(previous[0])} "
                        f"and {spell(p)}, and policy iteration needs a convex H."
                    )
            previous = p, q

    def _momentum_at(self, speed: float) -> Array:
        """The |p| at which |H_p| reaches `speed`, at each node, by bisection."""
        space, (first, *others) = self._space, self._directions()
        for length in (0.3 * self._scales.speed, 3 * self._scales.speed):
            radial = self._policy_at(first, length) @ first
            for direction in (-first, *others):
                error = self._policy_at(direction, length) - radial[..., None] * direction
                if parallel.anywhere(space.comm, np.abs(error) > 1e-9 * np.abs(radial[..., None])):
                    raise InputError(
                        "game.max_speed: the bound needs an isotropic Hamiltonian, one that "
                        "depends on p through |p| only. Otherwise build the bound into H, "
                        "by letting it grow linearly."
                    )
        low, high = (np.full(space.size, np.log(self._scales.speed) + side) for side in (-25, 25))
        for _ in range(56):
            middle = (low + high) / 2
            slow = space.average(self._policy_at(first, np.exp(middle)) @ first) < speed
            low, high = np.where(slow, middle, low), np.where(slow, high, middle)
        return np.exp(low)
