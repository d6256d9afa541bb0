"""How a result fits the counts in a view, and how fast people walked there at each density."""

import numpy as np

from femfg.arrays import Array
from femfg.data.records import Speeds
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.inverse.misfit import Term
from femfg.inverse.observations.counts import CountLikelihood
from femfg.inverse.observations.view import View
from femfg.results.summary import ViewFit
from femfg.runtime import parallel

#: A picture shows so many pairs of a density and a speed.
_PICTURED = 2000
#: The densest is that of this quantile.
_NEARLY_ALL = 0.99


def view_figures(terms: list[Term], fields: Fields) -> ViewFit:
    """From the terms of one view."""
    zones, whole = (counted(term) for term in terms[:2])
    fitted, heads = (counted(term).fitted(term.predict(fields)) for term in terms[:2])
    return {
        "zones": len(zones.view.volumes),
        "misfit": float(np.linalg.norm(fitted - zones.counts) / np.linalg.norm(zones.counts)),
        "head_count_error": float(np.abs(heads - whole.counts).max()),
        "densest": _densest(zones.view),
    }


def counted(term: Term) -> CountLikelihood:
    assert isinstance(term.comparison, CountLikelihood)
    return term.comparison


def head_counts(system: System, view: View, fields: Fields) -> tuple[Array, Array, Array]:
    """Times, and the agents in view then: measured and modelled."""
    weights = system.space.accumulate(view.integrals.sum(axis=0))
    modelled = parallel.total(system.comm, fields.density.at_nodes(view.nodes) @ weights)
    return system.grid.times[view.nodes], view.counts.sum(axis=1), modelled


def measured_speeds(system: System, view: View) -> Speeds:
    """For some steps: the density about the zone in which they start, and their speed."""
    steps, times = view.steps.steps, system.grid.times[view.nodes]
    zones = view.zone_of(system.space.domain.wrap(steps.points[steps.first]))
    moments = steps.times[steps.first]
    timely = system.grid.stationary | ((times[0] <= moments) & (moments <= times[-1]))
    chosen = np.flatnonzero((zones >= 0) & timely & view.steps.inside[steps.first])
    layers = np.interp(moments[chosen], times, np.arange(len(times))).round().astype(int)
    densities = view.densities[layers, zones[chosen]]
    speeds = np.linalg.norm(steps.displacements[chosen], axis=1) / steps.durations[chosen]
    shown = np.random.default_rng(0).permutation(np.flatnonzero(densities))[:_PICTURED]
    return Speeds(densities[shown], speeds[shown])


def _densest(view: View) -> float:
    """The density that all but a few agents stay below."""
    densities = view.densities.ravel()
    order = densities.argsort()
    agents = np.cumsum(densities[order])
    return float(densities[order][np.searchsorted(agents, _NEARLY_ALL * agents[-1])])
