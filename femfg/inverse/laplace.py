"""Error bars: the Laplace approximation of the posterior, a Gaussian about the MAP estimate.

They count what the noise leaves open in the modes of the subspace, the prior's variance in all
higher modes, and the doubt about the prior itself. They ignore the bounds, which can only help
if they are true.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # It loads each of its parts at the first use.

from femfg.arrays import Array
from femfg.inverse.agreement import Agreement, agreement
from femfg.inverse.misfit import Term
from femfg.inverse.parameter_errors import UNSEEN, ParameterErrors, probes
from femfg.inverse.priors.choice import PriorChoice
from femfg.inverse.priors.marginal_likelihood import invert
from femfg.inverse.series import Series
from femfg.runtime import parallel
from femfg.solvers.state import State

#: The evidence is itself approximate, so its verdict on the order counts this much less.
_TEMPERING = 1.5
#: The directions that are kept for draws leave out this share of the variance.
_DROPPED = 2e-3
#: The priors are loosened by this factor in standard deviation. A parameter whose error bar
#: then grows by half as much was told from b by the prior alone, and so was a curve at a fifth.
_LOOSER = 100.0
#: Bounds hold b against the data if they cost this much in χ², per direction that the data inform.
_CONFLICT = 1.0


@dataclass(frozen=True)
class ErrorBar:
    #: For each row of x, the standard deviation of b or of the field.
    std: Array
    #: Their sum with normal weights is a draw of the rows: (directions, rows, nodes). Those of a
    #: field are in its own unit.
    deviations: Array
    parameters: ParameterErrors
    #: For each knot, the posterior's share of the prior variance.
    ignorance: Array
    #: Whether the bounds hold b far from where the data would put it.
    conflict: bool


class LaplaceApproximation:
    def __init__(self, series: Series, choice: PriorChoice, state: State) -> None:
        """`choice` must have been revised at this state, or close to it."""
        self._series, self._choice, self._state = series, choice, state
        self._space, self._best = choice.subspace, choice.best
        self._x, space = series.vector(state), self._space
        #: For each constant that is a convention, its direction and its level.
        self._gauges = [
            (space.coordinates(gauge.direction), space.project(gauge.level))
            for gauge in series.levels.gauges(state)
        ]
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
        space, unknowns, best = self._space, self._series.unknowns, self._best
        conflict = self._conflicts()
        covariance, tails = self._covariance()
        rest = np.zeros(unknowns.shape)
        if conflict or not optimal:
            away = self._step()
            covariance += np.outer(away, away)
            rest = unknowns.rows(space.remainder(self._x))
        covariance = self._gauged(self._gauged(covariance).T)
        fields, numbers = slice(space.field_size), slice(space.field_size, None)
        # Each field counts alike, whatever its unit and its accuracy.
        sizes = np.ones(space.field_size)
        for own in (space.of_rows(known.rows) for known in self._choice.evidence.hyperpriors):
            sizes[own] = np.sqrt(np.diag(covariance)[own].sum()) or 1.0
        variances, directions = parallel.on_root(
            unknowns.comm,
            lambda: np.linalg.eigh(covariance[fields, fields] / np.outer(sizes, sizes)),
        )
        variances = variances.clip(0)
        roots = (sizes[:, None] * directions * np.sqrt(variances)).T.reshape(-1, space.count)
        deviations = (roots @ space.modes).reshape(space.field_size, *unknowns.shape)
        variance = np.einsum("ikn,ikn->kn", deviations, deviations) + rest**2
        variance += tails[:, None] / space.volume
        rows = unknowns.of_obstacle
        variance[rows] = unknowns.transform.variance(
            self._state.obstacle.rows[rows], variance[rows]
        )
        kept = np.flatnonzero(np.cumsum(variances) >= _DROPPED * variances.sum())[::-1]
        after, before = (
            spread[fields].reshape(space.rows, -1)[rows, 1:].sum(axis=1)
            for spread in (np.diag(best.covariance), 1 / best.precision)
        )
        to_entries = unknowns.units[:, None] * space.to_numbers
        duals = directions[:, kept] / np.sqrt(variances[kept]) / sizes[:, None]
        shared = duals.T @ covariance[fields, numbers] @ to_entries.T
        left = to_entries @ covariance[numbers, numbers] @ to_entries.T - shared.T @ shared
        units = unknowns.row_units[:, None]
        return ErrorBar(
            units * np.sqrt(variance), (units * deviations[kept]).astype(np.float32),
            ParameterErrors(shared, left, self._undetermined()), after / before, conflict,
        )  # fmt: skip

    def shift(self, changes: dict[Term, Array]) -> Array:
        """How x would change with these changes of each term's data."""
        gradient = self._choice.reduced.pull_back(changes)
        return self._space.expand(
            self._gauged(self._response @ (gradient / self._choice.dispersion))
        )

    def agreement(self, errors: dict[Term, Array] | None) -> Agreement:
        """`errors` are those of the discretisation. The misses are steps in x."""
        choice, best, blocks = self._choice, self._best, {}
        for noise, block, factor in zip(
            choice.noises, choice.evidence.blocks, best.factors, strict=True
        ):
            blocks[noise.terms[0]] = noise, block.misfit.times(factor**-2)
        experiments = [
            [blocks[term] for term in experiment.misfit.terms if term in blocks]
            for experiment in self._series.experiments
        ]
        found = agreement(experiments, best.precision, choice.evidence.offset, errors)
        return replace(
            found, misses=np.array([self._space.expand(self._gauged(m)) for m in found.misses])
        )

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
        return float(np.exp(found.x)) * self._series.normalization(self._state)

    def _gauged(self, steps: Array) -> Array:
        """Changes of the coordinates, along the first axis, as they are under the conventions."""
        for direction, level in self._gauges[::-1]:
            steps = steps - np.multiply.outer(direction, level @ steps)
        if self._series.levels.centred:
            steps = steps.copy()
            steps[self._space.constants[self._series.unknowns.of_obstacle]] = 0.0
        return steps

    def _step(self) -> Array:
        """From x to the posterior's mean without bounds."""
        moved = (
            self._space.coordinates(self._x) - self._choice.centre - self._choice.evidence.offset
        )
        return self._best.step - moved

    def _covariance(self) -> tuple[Array, Array]:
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
        return covariance, weights @ [posterior.tails for posterior in candidates]

    def _conflicts(self) -> bool:
        unknowns, best, x = self._series.unknowns, self._best, self._x
        active = unknowns.rows(unknowns.on_bounds(x))[unknowns.of_obstacle]
        if not parallel.anywhere(unknowns.comm, active):
            return False
        away, informed = self._step(), np.vdot(best.hessian, best.covariance)
        return bool(away @ best.hessian @ away > _CONFLICT * informed + 10)

    def _undetermined(self) -> list[str]:
        best, space, unknowns = self._best, self._space, self._series.unknowns
        if not unknowns.parameters:
            return []
        loose, found = self._choice.evidence.posterior(best.prior, best.factors, _LOOSER**2), []
        covariances = [self._gauged(self._gauged(each.covariance).T) for each in (best, loose)]
        for name, rows in probes(self._series, self._state).items():
            rows = np.pad(rows @ space.to_numbers, ((0, 0), (space.field_size, 0)))
            now, then = (np.trace(rows @ covariance @ rows.T) for covariance in covariances)
            growth = _LOOSER / (5 if name in unknowns.curves else 2)
            if not (then < growth**2 * now and now < (_LOOSER * UNSEEN) ** 2):
                found.append(name)
        for name, field in unknowns.fields.items():
            # With the other priors loosened, the data must still inform half a mode of it.
            own, precision = space.of_rows(slice(field.row, field.row + 1)), loose.precision.copy()
            precision[own] = best.precision[own]
            if np.sum((1 - precision * np.diag(invert(best.hessian, precision)[0]))[own]) < 0.5:
                found.append(name)
        return found
