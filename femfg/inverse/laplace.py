"""Error bars: the Gaussian approximation of the posterior, about the solution.

They count what the noise leaves open in the modes of the subspace, the prior's variance in all
shorter modes, and the doubt about the prior itself. They ignore the bounds, which can only help
if they are true.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from femfg.arrays import Array
from femfg.inverse.empirical_bayes import EmpiricalBayes
from femfg.inverse.misfit import Term
from femfg.inverse.priors.marginal_likelihood import invert
from femfg.inverse.setting import Setting
from femfg.runtime import parallel
from femfg.solvers.state import State

#: The evidence is itself approximate, so its verdict on the order counts this much less.
_TEMPERING = 1.5
#: The directions that are kept for draws leave out this share of the variance.
_DROPPED = 2e-3
#: The prior on b is loosened by this factor in standard deviation. A parameter whose error bar
#: then grows by half as much was told from b by the prior alone.
_LOOSER = 100.0
#: Bounds hold b against the data if they cost this much in χ², per direction that the data inform.
_STRAIN = 1.0


@dataclass(frozen=True)
class ErrorBar:
    #: The standard deviation of b, at each knot.
    std: Array
    #: Deviations of x, whose sum with normal weights is a draw: (directions, knots, nodes).
    deviations: Array
    #: The standard deviation of each parameter, or None if the data cannot tell it from b.
    parameters: dict[str, float | None]
    #: For each knot, the posterior's share of the prior variance.
    ignorance: Array
    #: Whether the bounds hold b far from where the data would put it.
    strained: bool


class LaplaceApproximation:
    def __init__(self, setting: Setting, bayes: EmpiricalBayes, state: State) -> None:
        """`bayes` must have been revised at this state, or close to it."""
        self._setting, self._beliefs, self._state = setting, bayes, state
        self._space, self._best = bayes.reduced.subspace, bayes.best
        self._x = setting.unknowns.vector(state.obstacle, state.parameters)
        self._response = self._best.covariance
        self._amplification = None
        if setting.method == "policy":
            # The method fits as if the crowd stood still, but an error in b moves the crowd too.
            calm = np.outer(bayes.dispersion, bayes.dispersion) ** -0.5
            true = calm * bayes.reduced.hessian(setting.misfit.terms, against_truth=True)
            scale = np.sqrt(np.diag(self._best.hessian) + self._best.precision)
            scaled = (true + np.diag(self._best.precision)) / np.outer(scale, scale)
            self._response = np.linalg.inv(scaled) / np.outer(scale, scale)
            self._amplification = self._response @ (
                self._best.hessian + np.diag(self._best.precision)
            )

    def error_bar(self, optimal: bool) -> ErrorBar:
        """Unless x is the posterior's `optimal` point, its distance from that counts as error."""
        space, unknowns, best = self._space, self._setting.unknowns, self._best
        strained = self._strained()
        covariance, tail = self._covariance()
        rest = np.zeros(unknowns.shape)
        if strained or not optimal:
            away = self._step()
            covariance += np.outer(away, away)
            rest = unknowns.rows(space.remainder(self._x))
        if self._setting.level_is_free and not unknowns.positive:
            constants = np.arange(space.knots) * space.count
            covariance[constants] = covariance[:, constants] = 0.0

        fields = slice(space.field_size)
        variances, directions = parallel.on_root(
            unknowns.comm, lambda: np.linalg.eigh(covariance[fields, fields])
        )
        variances = variances.clip(0)
        roots = (directions * np.sqrt(variances)).T.reshape(-1, space.count)
        deviations = (roots @ space.modes).reshape(space.field_size, *unknowns.shape)
        variance = np.einsum("ikn,ikn->kn", deviations, deviations) + tail / space.volume + rest**2
        if unknowns.positive:
            variance = self._state.obstacle.rows**2 * np.exp(variance) * np.expm1(variance)
        kept = np.flatnonzero(np.cumsum(variances) >= _DROPPED * variances.sum())[::-1]
        after, before = (
            spread[fields].reshape(space.knots, -1)[:, 1:].sum(axis=1)
            for spread in (np.diag(best.covariance), 1 / best.precision)
        )
        return ErrorBar(
            np.sqrt(variance), deviations[kept].astype(np.float32), self._parameters(covariance),
            after / before, strained,
        )  # fmt: skip

    def shift(self, changes: dict[Term, Array]) -> Array:
        """How x would change with these changes of each term's data."""
        gradient = self._beliefs.reduced.pull_back(changes)
        return self._space.expand(self._response @ (gradient / self._beliefs.dispersion))

    def equivalent_weight(self) -> float:
        """The γ for which `"h1"` would come closest to the posterior's mean."""
        space, best, evidence = self._space, self._best, self._beliefs.evidence
        fields, squares = slice(space.field_size), space.spread(space.eigenvalues, 0.0)
        hessian = best.hessian * np.outer(self._beliefs.dispersion, self._beliefs.dispersion) ** 0.5
        mean = evidence.offset + best.step
        pull = self._beliefs.dispersion * best.precision * mean
        free = space.spread(np.arange(space.count) == 0, True) * best.precision

        def distance(log_weight: float) -> float:
            precision = np.exp(log_weight) * squares + free
            gap = invert(hessian, precision)[0] @ (pull - precision * mean)
            return float(np.log(gap[fields] @ gap[fields] + np.finfo(float).tiny))

        # The two agree on the modes that the data inform by half, which is where the search starts.
        informed = np.abs(np.log(np.diag(hessian) / best.precision + 1e-300))
        edge = np.where(free > 0, np.inf, informed).argmin()
        start = np.log(best.precision[edge] / squares[edge])
        found = scipy.optimize.minimize_scalar(
            distance, bounds=(start - 5, start + 5), method="bounded", options={"xatol": 0.3}
        )
        return float(np.exp(found.x)) * self._setting.misfit.normalization()

    def _step(self) -> Array:
        """From x to the posterior's mean without bounds."""
        moved = (
            self._space.coordinates(self._x) - self._beliefs.centre - self._beliefs.evidence.offset
        )
        return self._best.step - moved

    def _covariance(self) -> tuple[Array, float]:
        best, candidates = self._best, self._beliefs.alternatives()
        weights = np.exp([(best.cost - posterior.cost) / _TEMPERING for posterior in candidates])
        weights /= weights.sum()
        covariance = np.zeros_like(best.covariance)
        for weight, posterior in zip(weights, candidates, strict=True):
            covariance += weight * (
                posterior.covariance + np.outer(*[posterior.step - best.step] * 2)
            )
        if self._amplification is not None:
            covariance = self._amplification @ covariance @ self._amplification.T
        return covariance, float(weights @ [posterior.tail for posterior in candidates])

    def _strained(self) -> bool:
        unknowns, best, x = self._setting.unknowns, self._best, self._x
        active = unknowns.rows((x <= unknowns.bounds.lower) | (x >= unknowns.bounds.upper))
        if not parallel.anywhere(unknowns.comm, active):
            return False
        away, informed = self._step(), np.vdot(best.hessian, best.covariance)
        return bool(away @ best.hessian @ away > _STRAIN * informed + 10)

    def _parameters(self, covariance: Array) -> dict[str, float | None]:
        best, steps = self._best, self._space.parameter_steps()
        if not steps:
            return {}
        loose = self._beliefs.evidence.posterior(best.matern, best.factors, _LOOSER**2).covariance
        stds: dict[str, float | None] = {}
        for name, (i, unit) in steps.items():
            limit = min((_LOOSER / 2) ** 2 * best.covariance[i, i], 0.25 / best.precision[i])
            stds[name] = unit * float(np.sqrt(covariance[i, i])) if loose[i, i] < limit else None
        return stds
