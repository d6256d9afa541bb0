"""Tikhonov regularisation, as in the paper: a penalty on b, with a given or a chosen weight."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from femfg.data.readings import Readings
from femfg.errors import Stop
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.methods import Method, start_method
from femfg.inverse.plan import Plan, wavenumbers
from femfg.inverse.preconditioners.hessian import Hessian, WhitenedHessian
from femfg.inverse.preconditioners.probed import ProbedHessian
from femfg.inverse.preconditioners.stationary import StationaryHessian
from femfg.inverse.priors.roughness import roughness, typical_slope
from femfg.inverse.priors.weight_search import Search, Trial, make_trial
from femfg.inverse.series import Series
from femfg.solvers.history import History
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: The trials of a search for γ need only their residual, to a few digits.
_TRIAL_TOLERANCE = 1e-4
#: Without diffusion, each digit of b takes several steps of many coupled solves. So unless the case
#: asks for more, the fit ends when a step changes b by a thousandth.
_NODAL_TOLERANCE = 1e-5


class Tikhonov:
    def __init__(
        self, series: Series, plan: Plan, total_variation: bool, sources: Sequence[Any]
    ) -> None:
        """For a single experiment."""
        (experiment,) = series.experiments
        self._series, self._experiment, self._plan, self._sources = (
            series,
            experiment,
            plan,
            sources,
        )
        self._total_variation = total_variation
        self._prior, unknowns = roughness(series, total_variation), series.unknowns
        model: Hessian
        if plan.norm == "whitened":
            model = WhitenedHessian(unknowns, experiment.misfit)
        elif plan.nodal:
            model = ProbedHessian(experiment.system.calculus, self._prior)
        else:
            model = StationaryHessian(
                experiment.system.populations[0], experiment.misfit, self._prior
            )
        self.objective = Objective(unknowns, experiment.misfit, self._prior, model)
        self.gamma = 0.0

    def run(self, state: State, history: History, tolerance: float) -> Stop:
        method = start_method(self._plan, self._series, self.objective, state, history)
        gamma = self._plan.gamma
        if self._plan.nodal and "tolerance" not in self._experiment.solver.model_fields_set:
            tolerance = _NODAL_TOLERANCE
        if gamma is None:
            search, curve = self._search(), state.restart.curve
            while (gamma := search.next(curve)) is not None:
                stop = self._converge(method, history, gamma, max(tolerance, _TRIAL_TOLERANCE))
                if stop is not Stop.CONVERGED:
                    return stop
                curve.append(self._trial(state))
            gamma = search.choose(curve)
        return self._converge(method, history, gamma, tolerance)

    def _converge(self, method: Method, history: History, gamma: float, tolerance: float) -> Stop:
        self.gamma, self._prior.weight = gamma, gamma / self._experiment.misfit.normalization({})
        if gamma:
            history.context["regularization"] = gamma
        return method.converge(Goal(tolerance))

    def _search(self) -> Search:
        """From a γ that flattens the lowest eigenmode to one that spares the highest."""
        assert self._plan.criterion in ("discrepancy", "cross-validation")
        longest, shortest = wavenumbers(self._experiment.system)
        start, stop = 10 * self._balance(longest), 1e-2 * self._balance(shortest)
        return Search(self._plan.criterion, start, stop, self._sensors_per_reading())

    def _balance(self, k: float) -> float:
        """The γ at which the penalty on a mode of this wavenumber equals its misfit."""
        experiment, misfit = self._experiment, self._experiment.misfit
        unit = misfit.normalization({}) / experiment.system.calculus.volume
        return (typical_slope(self._series) if self._total_variation else 1.0) * sum(
            unit
            * t.likelihood.count
            * (t.observation.transfer_function(k) / (k * t.likelihood.sigma)) ** 2
            for t in misfit.terms
        )

    def _sensors_per_reading(self) -> float:
        places, terms = defaultdict(list), self._experiment.misfit.terms
        for term, source in zip(terms, self._sources, strict=True):
            if isinstance(source, Readings):
                places[term.observation.data.kind].append(source.samples.points)
        shared = [np.concatenate(blocks) for blocks in places.values()]
        repeats = sum(len(points) - len(np.unique(points, axis=0)) for points in shared)
        return 1 - repeats / sum(term.likelihood.count for term in terms)

    def _trial(self, state: State) -> Trial:
        misfit, model = self._experiment.misfit, self.objective.model
        assert isinstance(model, StationaryHessian | ProbedHessian)
        readings = [term.likelihood for term in misfit.terms]
        relative = np.array(misfit.at(state.fields).residuals())
        counts, levels = np.transpose([(c.count, c.sigma / c.rms) for c in readings])
        # In units of the noise if it is stated, and else of the first block's RMS.
        blocks = relative / levels * (1.0 if self._plan.criterion == "discrepancy" else levels[0])
        residual = math.sqrt(np.average(blocks**2, weights=counts))
        absorbed = model.degrees_of_freedom() / counts.sum()
        return make_trial(self.gamma, residual, blocks.max(), absorbed)
