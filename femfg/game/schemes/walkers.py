"""The numerical Hamiltonian of H = f(m)|p|, in which no edge and no exit passes more than it can.

The speed along an edge is that of the demand D behind it, times the share of the supply S ahead:

    Ĥᵢ = D(mᵢ)/mᵢ √(r²/f(0)² + Σ wᵢⱼ (S(mⱼ)/capacity · max(uᵢ − uⱼ, 0))²/Mᵢ).

The demand stands outside the root, so a node's outflow never falls as it fills.

An exit is an edge to the outside, where the supply is full. A node with the share ℓ of its length
sends ℓ D(m) through it. That edge has a term of its own, so that no step along the door slows it.

Several populations share demand and supply by their densities.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache, partial

import numpy as np
import ufl

from femfg.arrays import Array
from femfg.case.boundary import FORMULAS
from femfg.case.formula import NUMPY, Formula
from femfg.case.game import AXES
from femfg.case.spelling import spell
from femfg.errors import InputError
from femfg.fem import graph
from femfg.fem.calculus import Calculus
from femfg.fem.graph import Expr, apply, at, field, positive, square, substitute, total, where
from femfg.fem.graph_from_ufl import from_ufl
from femfg.fem.linear import algebra
from femfg.fem.linear.step_pattern import StepPattern
from femfg.fem.star_kernel import AtNodes, Entries, StarKernel, jacobian
from femfg.fem.stars import Stars
from femfg.game.coefficients import Coefficients, Point
from femfg.game.doors import Doors, Opening
from femfg.game.hamiltonian import ROUNDING
from femfg.game.schemes.speed_law import SpeedLaw, speed_law
from femfg.runtime import parallel

_U, _M, _DENSITY = field(0), field(1), field("m")
_GRAPH = {name: partial(apply, name) for name in NUMPY} | {
    "log10": lambda x: apply("log", x) / np.log(10)
}
#: For the free walking time, no place is slower than this share of the fastest.
_SLOWEST = 1e-3
#: The rounding on the nodes of an exit. They all lie nearly level, so with a sharp corner the least
#: difference would send a whole stream along the door.
_AT_DOORS = 1.0


class Walkers:
    isotropic = True

    def __init__(
        self, stars: Stars, calculus: Calculus, coefficients: Coefficients, doors: Doors,
        density: float, times: Array,
    ) -> None:  # fmt: skip
        """`density` is the scale of m, and `times` are those of the stages."""
        self._stars, self._calculus, self._coefficients = stars, calculus, coefficients
        self._times, m = times, ufl.Coefficient(stars.space.V)
        self._speed = from_ufl(stars, coefficients.term("hamiltonian", m=m), {m: _DENSITY})
        self._others = list(map(field, coefficients.others.density_symbols("hamiltonian")))
        self._scale, self._laws = field(lambda _: np.array([density])), dict[tuple, SpeedLaw]()
        #: For each exit, each node's share of its length.
        self.shares = {door: doors.shares(door) for door in doors.exits}
        names = dict(zip(AXES, stars.position, strict=False)) | dict(doors.parameters)
        names |= {name: field(f) for name, f in coefficients.others.terms["hamiltonian"].items()}
        names |= {n: from_ufl(stars, x, {}) for n, x in coefficients.unknown_symbols.items()}
        names["t"] = from_ufl(stars, coefficients.time, {})
        self._costs = {
            door: graph.expr(
                Formula(door.block.cost or "0", [*FORMULAS["cost"], *names])(names, _GRAPH)
            )
            for door in doors.exits
        }
        #: For each cost, the shares of all exits that have it.
        self._exits = {
            cost: stars.column(
                np.sum([self.shares[d] for d, c in self._costs.items() if c is cost], 0)
            )
            for cost in dict.fromkeys(self._costs.values())
        }
        self.free_walking_time = lru_cache(3)(self._free_walking_time)

    def __call__(self, u: Expr, m: Expr, others: Mapping[Expr, Expr]) -> Expr:
        law = self.law(m, others)
        return self._least_time(u, law.demand_speed, law.supply_share, law.free)

    def law(self, m: Expr = _M, others: Mapping[Expr, Expr] | None = None) -> SpeedLaw:
        densities = [(others or {}).get(other, other) for other in self._others]
        if (key := (m, *densities)) not in self._laws:
            speed = substitute(self._speed, {_DENSITY: m, **(others or {})})
            self._laws[key] = speed_law(speed, m, densities, self._scale)
        return self._laws[key]

    def evaluate(
        self,
        nodal: Expr,
        m: Array,
        point: Point,
        u: Array | None = None,
        times: Array | None = None,
    ) -> Array:
        """A part of the `law` at the nodes. With `times`, m has a row for each."""
        return np.broadcast_to(
            AtNodes(self._stars, [m if u is None else u, m], point, times)(nodal), m.shape
        )

    @cached_property
    def fastest(self) -> float:
        """The largest free speed at any of the `times`, for the guesses of the parameters."""
        space, point = self._calculus.space, self._coefficients.at({})
        free = AtNodes(self._stars, [space.zeros()] * 2, point, self._times)(self.law().free)
        return parallel.largest(space.comm, np.asarray(free))

    def exit_rates(self, w: Array, crowd: Array, point: Point) -> dict[Opening, Array]:
        """The flow from each node through each exit, over the density."""
        slopes = {cost: self.evaluate(x, crowd, point, w) for cost, x in self._ways_out.items()}
        return {door: slopes[cost] * self._part_of(door) for door, cost in self._costs.items()}

    def leaving_by(self, factors: Mapping[Opening, Array]) -> Expr:
        """The sum of those rates, with a factor for each exit at each node."""
        return total(
            self._stars.column(factors[door] * self._part_of(door)) * self._ways_out[cost]
            for door, cost in self._costs.items()
        )

    def _part_of(self, door: Opening) -> Array:
        """Each node's volume, shared among the exits of one cost."""
        whole = self._stars.values(self._exits[self._costs[door]])
        return self._calculus.weights * self.shares[door] / whole.clip(1e-300)

    @cached_property
    def _ways_out(self) -> dict[Expr, Expr]:
        """The rate of leaving through all exits of each cost."""
        law = self.law()
        return {
            cost: law.demand_speed
            * graph.derivative(self._leaving(_U - cost, _pace(law.free), share), _U)
            for cost, share in self._exits.items()
        }

    def unblocked(self, u: Array, m: Array, point: Point) -> Array:
        """The share of f(m) at which the supply ahead lets each node's people walk.

        It is 1 but for the tail of a queue, where a node is partly empty floor and partly queue.
        """
        return self.evaluate(self._unblocked, m, point, u)

    @cached_property
    def _unblocked(self) -> Expr:
        law = self.law()
        ahead, open_ = (self._squared_slope(_U, share) for share in (law.supply_share, graph.ONE))
        speed = law.demand_speed * where(open_ > 0, apply("sqrt", ahead / open_), 1.0)
        inside = where(speed < law.speed, speed / law.speed, 1.0)
        return where(total(self._exits.values()) > 0, 1.0, inside)

    def check(self, density: float) -> None:
        space, point = self._calculus.space, self._coefficients.at({})
        for time in self._times[[0, -1]]:
            empty, sparse = (
                self.evaluate(
                    self.law().demand_speed, space.zeros() + share * density, point.at(time)
                )
                for share in (0.0, 1e-6)
            )
            if parallel.anywhere(space.comm, bad := ~(empty <= 1.1 * sparse + 1e-300)):
                place = np.concatenate(space.comm.allgather(space.points[bad][:1]))[0]
                raise InputError(
                    f"game.speed: it has no finite limit in an empty room, at {spell(place)}. "
                    "Bound it by the free speed, with min."
                )

    def _least_time(self, u: Expr, demand: Expr, supply: Expr, free: Expr) -> Expr:
        pace = at(_pace(free), 0)
        slope = self._squared_slope(u, supply)
        rounding = where(total(self._exits.values()) > 0, _AT_DOORS, ROUNDING) * pace
        walking = apply("sqrt", slope + square(rounding)) - rounding + ROUNDING * pace
        leaving = (
            self._leaving(u - at(cost, 0), pace, share) for cost, share in self._exits.items()
        )
        return at(demand, 0) * (walking + total(leaving))

    def _squared_slope(self, u: Expr, supply: Expr) -> Expr:
        stars = self._stars
        edges = zip(stars.flow_weights, stars.drops(u), stars.slots, strict=True)
        terms = (w * square(at(supply, slot) * positive(drop)) for w, drop, slot in edges)
        return total(terms) / stars.volume

    def _leaving(self, gain: Expr, pace: Expr, share: Expr) -> Expr:
        """The slope towards the outside, which lies as far off as makes u the cost itself, for one
        who walks freely.
        """
        slope = where(share > 0, positive(gain * share / self._stars.volume + pace), 0.0)
        return apply("sqrt", square(slope) + square(ROUNDING * pace)) - ROUNDING * pace

    def _free_walking_time(self, time: float, *entries: tuple[str, float]) -> Array:
        """With the cost of the exit. It solves Ĥ = 1 in an empty room, by policy iteration."""
        space = self._calculus.space
        point = self._coefficients.at(dict(entries)).at(time)
        speed = self.evaluate(self.law().free, space.zeros(), point)
        if not (fastest := parallel.largest(space.comm, speed)):
            return space.zeros()
        fields, (residual, slope) = (
            [self._downhill(point, fastest), speed.clip(_SLOWEST * fastest)],
            self._eikonal,
        )
        while True:
            ksp = algebra.make_ksp(
                slope.matrix(fields, point, 0.0), "walking_", algebra.exact_solver(space)
            )
            change = algebra.LinearSolver(ksp)(residual.vector(*fields, given=point))
            fields[0] = fields[0] - change
            ksp.destroy()
            size, moved = (parallel.largest(space.comm, np.abs(x)) for x in (fields[0], change))
            if moved < 1e-8 * size:  # The next change would be its square.
                return fields[0]

    def _downhill(self, point: Point, speed: float) -> Array:
        """A u that falls towards an exit everywhere: the time that diffusion takes to find one."""
        calculus, space = self._calculus, self._calculus.space
        length, doors = space.domain.size.max(), np.sum(list(self.shares.values()), axis=0)
        matrix = algebra.combine(
            (1.0, calculus.stiffness.matrix), (1e-12 / length**2, calculus.mass.matrix)
        )
        matrix.setDiagonal(algebra.vector(matrix, doors / length), True)
        ksp = algebra.make_ksp(matrix, "walking_", algebra.exact_solver(space))
        times = algebra.LinearSolver(ksp)(calculus.weights) / length**2
        if parallel.anywhere(space.comm, times > 1e10):
            raise InputError("game.speed: a part of the room has no way to an exit.")
        costs = [
            self.evaluate(cost, times, point)[self._stars.values(s) > 0]
            for cost, s in self._exits.items()
        ]
        return times * length / speed + parallel.largest(space.comm, np.concatenate(costs))

    @cached_property
    def _eikonal(self) -> tuple[StarKernel, StepPattern]:
        residual: Entries = {
            (0,): self._stars.volume * (self._least_time(_U, _M, graph.ONE, _M) - 1)
        }
        slope = StarKernel(self._stars, partial(jacobian, residual, [_U]))
        return StarKernel(self._stars, lambda: residual), StepPattern(self._calculus, slope)


def _pace(free: Expr) -> Expr:
    """The time for a unit of length. Where nobody can walk, any will do."""
    return where(free > 0, 1 / free, 1.0)
