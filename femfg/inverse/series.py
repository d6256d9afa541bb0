"""Experiments that share their unknowns. Their misfits, gradients and Hessians add.

The methods of a fit know the games through these classes. A single experiment is a series of one.
The first leads: b and the fields live on its mesh, and its `State` holds those of the others.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from femfg.arrays import Array
from femfg.case.game import unknowns
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.fields import Change
from femfg.game.tasks import share
from femfg.inverse.experiment import Experiment, LinearizedExperiment, Slopes
from femfg.inverse.levels import Levels
from femfg.inverse.member import Member
from femfg.inverse.observations.counts import CountLikelihood
from femfg.inverse.observations.point_process import PointProcess
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.inverse.plan import Plan
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal


class Series:
    def __init__(self, members: Sequence[Member], plan: Plan) -> None:
        self.members, self.system = list(members), members[0].system
        self.experiments = [
            Experiment(member.system, member.problem, plan, self.system.space) for member in members
        ]
        self.lead, games = self.experiments[0], [each.equations for each in self.experiments]
        helpers = self.system.helpers
        helpers.prepare(games * (helpers.size if plan.calibrates and not games[1:] else 1))
        self.terms = [term for each in self.experiments for term in each.misfit.terms]
        #: The size of b that the data suggest.
        self.amplitude = max(
            each.amplitude for each in self.experiments
            if each.share.recovers or not self.lead.share.recovers
        )  # fmt: skip
        stated = {
            name: entry for m in members[::-1] for name, entry in unknowns(m.system.game).items()
        }
        self.unknowns = Unknowns(
            self.system,
            members[0].problem.case.inverse,
            {name: stated[name] for name in plan.parameters},
            [diffusion for member in members for diffusion in member.system.diffusions],
            self.amplitude,
        )
        self.levels = Levels(self.experiments, self.unknowns)
        #: The steps of each view, and whether its pairs of density and speed can stand for them.
        self.viewed = dict[StepLikelihood, bool]()
        for term in self.terms:
            if isinstance(sums := term.comparison, CountLikelihood):
                if not plan.calibrates:
                    sums.allow_for_chance()
                paired = sums.kind == "speeds" and term.diffusion not in self.unknowns.names
                self.viewed[sums.view.steps] = self.viewed.get(sums.view.steps) or paired

    def first_state(self) -> State:
        """With a constant b and the guesses of the parameters, within their bounds."""
        values = self.unknowns.split(self.unknowns.bounds.clip(self.unknowns.flat()))
        return together([experiment.first_state(*values) for experiment in self.experiments])

    def vector(self, state: State) -> Array:
        return self.unknowns.vector(state.obstacle, state.parameters)

    def give(self, state: State, x: Array) -> None:
        """Give every experiment these unknowns, and leave its u and m as they are."""
        values = self.unknowns.split(x)
        for experiment, own in zip(self.experiments, state.each, strict=True):
            own.obstacle, own.parameters = experiment.share.values(*values)

    def solve(self, x: Array, start: State, goal: Goal, nearby: bool = False) -> State:
        """The equilibria for these unknowns. `start` is left as it is."""
        values = self.unknowns.split(x)
        each = zip(self.members, self.experiments, start.each, strict=True)
        return together(
            share([e.solving(*values, own, goal, nearby, m.name) for m, e, own in each])
        )

    def center(self, state: State) -> None:
        """Give the constants that the data leave open their conventional values."""
        if (self.levels.centred or self.levels.floating) and state.value is not None:
            self.give(state, self.levels.apply(state))

    def measure_scatter(self, state: State) -> float:
        """Of the tracks, where ε is unknown, and of sightings.

        Return about how many std it moves.
        """
        moved = 0.0
        for experiment, own in zip(self.experiments, state.each, strict=True):
            system = experiment.system
            for term in experiment.misfit.terms:
                steps = term.comparison
                if isinstance(steps, PointProcess):
                    moved = max(moved, steps.measure_persistence(term.predict(own.fields)))
                if isinstance(steps, StepLikelihood) and term.diffusion in experiment.share.numbers:
                    at = system.split(fields := own.fields)[system.owner(term.observation.data)]
                    moved = max(moved, steps.measure(at, term.predict(fields)))
        return moved

    def misfit(self, state: State) -> float:
        pairs = zip(self.experiments, state.each, strict=True)
        return sum(experiment.misfit.at(own.fields).value for experiment, own in pairs)

    def normalization(self, state: State) -> float:
        """That of the heaviest block."""
        pairs = zip(self.experiments, state.each, strict=True)
        return min(experiment.misfit.normalization(own.parameters) for experiment, own in pairs)


def together(states: list[State]) -> State:
    """The state of a series, from that of each experiment."""
    states[0].others = states[1:]
    return states[0]


def stages_of(change: Change) -> Array:
    """Those of u, and those of m."""
    assert isinstance(change.value, Trajectory) and isinstance(change.density, Trajectory)
    return np.array([change.value.stages, change.density.stages])


class LinearizedSeries:
    """At its equilibria, as a function of x."""

    def __init__(self, series: Series, state: State, rtol: float | None = None) -> None:
        self._unknowns, self.obstacle = series.unknowns, state.obstacle
        self.parts = [
            LinearizedExperiment(experiment, own.fields, rtol)
            for experiment, own in zip(series.experiments, state.each, strict=True)
        ]
        self.misfit = sum(part.misfit.value for part in self.parts)
        self._latest: tuple[Array, list[Change], float] | None = None

    @property
    def variance(self) -> float:
        """The unit of the misfit."""
        return float(np.mean([part.misfit.variance for part in self.parts]))

    def gradient(self) -> Array:
        return self._sum([part.gradient() for part in self.parts])

    def hessian(self, step: Array, coupled: bool = True) -> tuple[float, Array]:
        """½ s·H s and H s. Unless it is `coupled`, H is that of a crowd that stands still."""
        changes = self.tangent(step, coupled)
        found = [part.hessian(c, coupled) for part, c in zip(self.parts, changes, strict=True)]
        self._latest = step, changes, (curvature := sum(half for half, _ in found))
        return curvature, self._sum([slopes for _, slopes in found])

    def along(self, step: Array, coupled: bool = True) -> tuple[list[Array], float]:
        """What a step does to the stages of u and m in each experiment, and ½ s·H s."""
        if self._latest and not parallel.anywhere(self._unknowns.comm, step != self._latest[0]):
            _, changes, curvature = self._latest
        else:
            pairs = zip(self.parts, changes := self.tangent(step, coupled), strict=True)
            curvature = sum(part.misfit.curvature(c, coupled=True)[0] for part, c in pairs)
        return list(map(stages_of, changes)), curvature

    def tangent(self, step: Array, coupled: bool = True) -> list[Change]:
        """For each experiment."""
        steps = self._unknowns.change(self.obstacle, step)
        return [part.tangent(*steps, coupled) for part in self.parts]

    def _sum(self, parts: list[Slopes]) -> Array:
        total: Values = defaultdict(float)
        for _, slopes in parts:
            for name, slope in slopes.items():
                total[name] += slope
        return self._unknowns.gradient(self.obstacle, sum(rows for rows, _ in parts), total)
