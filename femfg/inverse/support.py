"""Where the data can say anything of a curve: at the densities that the crowds reach, or at the
distances between their agents.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.game import RUNNING, variables
from femfg.case.populations import EVERYBODY
from femfg.case.spline import Spline
from femfg.game.surroundings import own_key
from femfg.inverse.experiment import Experiment
from femfg.runtime import parallel
from femfg.solvers.state import State

_BINS = 400
#: The distances are those between the places of so many nodes.
_NODES = 600
#: The range leaves out this share of each crowd's time, at both ends.
_RARE = 2e-3
#: A knot counts as reached from this share of the way to its neighbour.
_NEAR = 0.25


@dataclass(frozen=True)
class Support:
    #: The share of the agents' time between each two of these densities.
    edges: Array
    shares: Array
    low: float
    high: float

    def points(self, spline: Spline, count: int = 21) -> Array:
        """Densities all over the range, as far as the knots go."""
        low, high = np.clip([self.low, self.high], spline.knots[0], spline.knots[-1])
        return np.linspace(low, high, count)

    def reaches(self, spline: Spline) -> Mask:
        """For each knot."""
        ranks = np.arange(len(spline.knots))
        low, high = np.interp([self.low, self.high], spline.knots, ranks)
        return (low - _NEAR <= ranks) & (ranks <= high + _NEAR)


def support(experiments: Sequence[Experiment], state: State, curve: str) -> Support:
    """Each population of each experiment that uses the curve counts alike."""
    parameter = next(
        each.system.game.parameters[curve]
        for each in experiments
        if f"{curve}[0]" in each.share.numbers
    )
    if parameter.of == "r":
        return _distances(experiments, state, curve)
    crowds, comm = [], experiments[0].system.comm
    for experiment, own in zip(experiments, state.each, strict=True):
        if f"{curve}[0]" in experiment.share.numbers:
            whole, density = experiment.system, own.fields.density.stages.clip(0)
            for (system, part), seen in zip(whole, whole.seen(density), strict=True):
                used, m = (
                    set().union(*(variables(system.game, t) for t in RUNNING)),
                    density[:, part],
                )
                agents = system.grid.dt[:, None] * m * system.calculus.nodal_volumes
                felt = [
                    m + seen[name] if name == EVERYBODY else seen[name]
                    for name in system.others.densities(*RUNNING)
                ]
                if EVERYBODY not in used and ("m" in used or not felt):
                    smoothed = own.fields.density.aggregates.get(own_key("ms", system.game), m)
                    felt.append(m if "m" in used else smoothed.clip(0))
                crowds += [(each, agents) for each in felt if curve in used]
    edges = np.linspace(0, max(parallel.largest(comm, m) for m, _ in crowds) or 1, _BINS + 1)
    shares = parallel.total(comm, [np.histogram(m, edges, weights=w)[0] for m, w in crowds])
    return _support(edges, shares)


def _distances(experiments: Sequence[Experiment], state: State, curve: str) -> Support:
    pairs = []
    for experiment, own in zip(experiments, state.each, strict=True):
        if f"{curve}[0]" in experiment.share.numbers:
            system, space = experiment.system, experiment.system.space
            visits = system.apart(system.grid.dt @ own.fields.density.stages.clip(0)).sum(axis=0)
            chosen = (
                np.random.default_rng(0).random(space.key_count)[space.keys] < _NODES / space.dofs
            )
            rows = np.column_stack([visits * system.calculus.nodal_volumes, space.points])[chosen]
            agents, points = np.hsplit(np.concatenate(space.comm.allgather(rows)), [1])
            offsets = space.domain.shortest((points[:, None] - points).reshape(-1, points.shape[1]))
            pairs.append((np.linalg.norm(offsets, axis=1), (agents * agents.T).ravel()))
    edges = np.linspace(0, max(r.max() for r, _ in pairs), _BINS + 1)
    found = _support(edges, np.array([np.histogram(r, edges, weights=w)[0] for r, w in pairs]))
    return replace(found, low=0.0)


def _support(edges: Array, shares: Array) -> Support:
    """From a histogram for each crowd."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    below = np.cumsum(shares, axis=1)
    first, last = (below < _RARE).sum(axis=1).min(), (below < 1 - _RARE).sum(axis=1).max()
    return Support(edges, shares.mean(axis=0), float(edges[first]), float(edges[last + 1]))
