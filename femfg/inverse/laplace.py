"""Error bars: the Laplace approximation of the posterior, a Gaussian about the MAP estimate.

They count what the noise leaves open in the modes of the subspace, the prior's variance in all
higher modes, and the doubt about the prior itself. They ignore the bounds, which can only help
if they are true.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from femfg.arrays import Array
from femfg.inverse.experiment import Experiment
from femfg.inverse.misfit import Term
from femfg.inverse.priors.choice import PriorChoice
from femfg.inverse.priors.marginal_likelihood import invert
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
_CONFLICT = 1.0


@dataclass(frozen=True)
class ErrorBar:
    #: The standard deviation of b, at each knot.
    std: Array
    #: Deviations of x, whose sum with normal weights is a draw: (directions, knots, nodes).
    deviations: Array
    #: The standard deviation of each parameter, or None if the data cannot tell it from b.
    parameters: dict[str, float | None]
    #: The parameters' deviations in the same directions, and the covariance of the rest.
    shared: Array
    rest: Array
    #: For each knot, the posterior's share of the prior variance.
    ignorance: Array
    #: Whether the bounds hold b far from where the data would put it.
    conflict: bool


class LaplaceApproximation:
    def __init__(self, experiment: Experiment, choice: PriorChoice, state: State) -> None:
        """`choice` must have been revised at this state, or close to it."""
        self._experiment, self._choice, self._state = experiment, choice, state
        self._space, self._best = choice.subspace, choice.best
        self._x = experiment.unknowns.vector(state.obstacle, state.parameters)
        self._response = self._best.covariance
        self._amplification = None
        if not choice.reduced.coupled:
            # The method fits as if the crowd stood still, but an error in b moves the crowd too.
            calm = np.outer(choice.dispersion, choice.dispersion) ** -0.5
            true = calm * choice.reduced.against_coupled()
            scale = np.sqrt(np.diag(self._best.hessian) + self._best.precision)
            scaled = (true + np.diag(self._best.precision)) / np.outer(scale, scale)
            self._response = np.linalg.inv(scaled) / np.outer(scale, scale)
            self._amplification = self._response @ (
                self._best.hessian + np.diag(self._best.precision)
            )

    def error_bar(self, optimal: bool) -> ErrorBar:
        """Unless x is the posterior's `optimal` point, its distance from that counts as error."""
        space, unknowns, best = self._space, self._experiment.unknowns, self._best
        conflict = self._conflicts()
        covariance, tail = self._covariance()
        rest = np.zeros(unknowns.shape)
        if conflict or not optimal:
            away = self._step()
            covariance += np.outer(away, away)
            rest = unknowns.rows(space.remainder(self._x))
        if self._experiment.centred:
            covariance[space.constants] = covariance[:, space.constants] = 0.0

        fields = slice(space.field_size)
        variances, directions = parallel.on_root(
            unknowns.comm, lambda: np.linalg.eigh(covariance[fields, fields])
        )
        variances = variances.clip(0)
        roots = (directions * np.sqrt(variances)).T.reshape(-1, space.count)
        deviations = (roots @ space.modes).reshape(space.field_size, *unknowns.shape)
        variance = np.einsum("ikn,ikn->kn", deviations, deviations) + tail / space.volume + rest**2
        variance = unknowns.transform.variance(self._state.obstacle.rows, variance)
        kept = np.flatnonzero(np.cumsum(variances) >= _DROPPED * variances.sum())[::-1]
        after, before = (
            spread[fields].reshape(space.knots, -1)[:, 1:].sum(axis=1)
            for spread in (np.diag(best.covariance), 1 / best.precision)
        )
        numbers = slice(space.field_size, None)
        units = np.array([unit for _, unit in space.parameter_steps().values()])
        shared = (
            (directions[:, kept] / np.sqrt(variances[kept])).T @ covariance[fields, numbers] * units
        )
        left = covariance[numbers, numbers] * np.outer(units, units) - shared.T @ shared
        return ErrorBar(
            np.sqrt(variance), deviations[kept].astype(np.float32), self._parameters(covariance),
            shared, left, after / before, conflict,
        )  # fmt: skip

    def shift(self, changes: dict[Term, Array]) -> Array:
        """How x would change with these changes of each term's data."""
        gradient = self._choice.reduced.pull_back(changes)
        return self._space.expand(self._response @ (gradient / self._choice.dispersion))

    def equivalent_weight(self) -> float:
        """The γ for which `"h1"` would come closest to the posterior's mean."""
        space, best, evidence = self._space, self._best, self._choice.evidence
        fields, squares = slice(space.field_size), space.spread(space.eigenvalues, 0.0)
        hessian = best.hessian * np.outer(self._choice.dispersion, self._choice.dispersion) ** 0.5
        mean = evidence.offset + best.step
        pull = self._choice.dispersion * best.precision * mean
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
        return float(np.exp(found.x)) * self._experiment.misfit.normalization()

    def _step(self) -> Array:
        """From x to the posterior's mean without bounds."""
        moved = (
            self._space.coordinates(self._x) - self._choice.centre - self._choice.evidence.offset
        )
        return self._best.step - moved

    def _covariance(self) -> tuple[Array, float]:
        best, candidates = self._best, self._choice.alternatives()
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

    def _conflicts(self) -> bool:
        unknowns, best, x = self._experiment.unknowns, self._best, self._x
        active = unknowns.rows(unknowns.on_bounds(x))
        if not parallel.anywhere(unknowns.comm, active):
            return False
        away, informed = self._step(), np.vdot(best.hessian, best.covariance)
        return bool(away @ best.hessian @ away > _CONFLICT * informed + 10)

    def _parameters(self, covariance: Array) -> dict[str, float | None]:
        best, steps = self._best, self._space.parameter_steps()
        if not steps:
            return {}
        loose = self._choice.evidence.posterior(best.matern, best.factors, _LOOSER**2).covariance
        stds: dict[str, float | None] = {}
        for name, (i, unit) in steps.items():
            limit = min((_LOOSER / 2) ** 2 * best.covariance[i, i], 0.25 / best.precision[i])
            stds[name] = unit * float(np.sqrt(covariance[i, i])) if loose[i, i] < limit else None
        return stds
