"""The sweeps of a whole game: those of its value function, and those of its density."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.game.coefficients import Point
from femfg.game.coupled import CoupledSystem, of_part
from femfg.game.joint_steps import JointStepper, JointSweeps
from femfg.game.sweeps import GameSweeps, Impulses, Policy, Source, Stepper, Sweeps
from femfg.game.system import System


class Steppers:
    """The room for their matrices. Both share theirs where they have the same."""

    def __init__(self, system: CoupledSystem, linearized: bool) -> None:
        """If they are `linearized`, that of the density has E in place of Aᵀ."""
        self._system, self._linearized, count = system, linearized, len(system.parts)
        #: The populations that each pair of steppers serves.
        self._teams = (
            [slice(0, count)] if system.switching else [slice(p, p + 1) for p in range(count)]
        )
        self._pairs = [self._pair(system.populations[team], team) for team in self._teams]

    def sweeps(
        self, policy: Policy, points: Sequence[Point], of_density: Sequence[Point] | None = None,
        rate: float = 0.0,
    ) -> tuple[GameSweeps, GameSweeps]:  # fmt: skip
        """Those of the value, and those of the density, which may take steps of 1/`rate`."""
        system, values, densities = self._system, [], []
        policies = [policy.of(part) for part in system.parts]
        rates = [0.0 if own.closed else rate for own in system.populations]
        for team, (first, second) in zip(self._teams, self._pairs, strict=True):
            discounts = [point.discount for point in points[team]]
            values.append(_sweeps(first, policies[team], points[team], discounts))
            own = policies[team], (of_density or points)[team], rates[team]
            densities.append(values[-1] if second is first else _sweeps(second, *own))
        parts = list(map(self._nodes, self._teams))
        return SideBySide(values, self._teams, parts), SideBySide(densities, self._teams, parts)

    def _nodes(self, team: slice) -> slice:
        return slice(self._system.parts[team][0].start, self._system.parts[team][-1].stop)

    def _pair(self, each: Sequence[System], team: slice) -> list[Stepper | JointStepper]:
        system, slowed = self._system, [self._linearized and own.congested for own in each]
        kernels = [[own.scheme.A for own in each]]
        if any(slowed) or any(own.discounted for own in each):
            pairs = zip(each, slowed, strict=True)
            kernels += [[own.scheme.E_transposed if s else own.scheme.A for own, s in pairs]]
        if not (system.grid.stationary or system.switching or system.calculus.plain):
            steppers: list[Stepper | JointStepper] = [each[0].make_stepper(k) for (k,) in kernels]
            return [steppers[0], steppers[-1]]
        groups = [group for group in system.groups if group.lead in each]
        singular = [g for g in groups if g.lead.ergodic], [g for g in groups if g.lead.closed]
        steppers = [
            JointStepper(each, own, [g.nodes[self._nodes(team)] for g in closed])
            for own, closed in zip(kernels, singular, strict=False)
        ]
        return [steppers[0], steppers[-1]]


@dataclass(frozen=True)
class SideBySide(GameSweeps):
    each: Sequence[GameSweeps]
    #: The populations of each, and their nodes.
    teams: Sequence[slice]
    parts: Sequence[slice]

    @property
    def invariant(self) -> Array:
        return np.concatenate([own.invariant for own in self.each])

    def sweep(
        self, impulses: Impulses, sources: Sequence[Source], stages: Array, reduction: float,
        held: Sequence[Array | None], forward: bool,
    ) -> Array:  # fmt: skip
        return CoupledSystem.join(
            [
                own.sweep(
                    of_part(impulses, part),
                    sources[team],
                    stages[:, part],
                    reduction,
                    held[team],
                    forward,
                )
                for own, team, part in zip(self.each, self.teams, self.parts, strict=True)
            ]
        )


def _sweeps(
    stepper: Stepper | JointStepper, policies: Sequence[Policy], points: Sequence[Point],
    shifts: Sequence[float],
) -> GameSweeps:  # fmt: skip
    if isinstance(stepper, JointStepper):
        return JointSweeps(stepper, policies, points, shifts)
    return Sweeps(stepper, policies[0], points[0], shifts[0])
