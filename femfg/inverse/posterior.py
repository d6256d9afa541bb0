"""The posterior: a Gaussian about the MAP estimate, whose covariance is the sandwich B (S + P) Bᵀ.

P is the prior's precision, S the covariance of the misfit's gradient, and B the response of the fit
to that gradient. With the Gauss–Newton Hessian G, independent readings have S = G and
B = (G + P)⁻¹, which is Laplace's approximation. To it come the prior's variance in all higher
modes, and the doubt about the prior and the noise. Bounds are ignored: true ones can only help.

For that doubt, the covariance is averaged over the candidate priors by their marginal likelihood,
and the differences between their fits are added. A calibration to tracks measures S between
batches of agents, never below G. The inverse policy iteration has B = (JᵀΣ⁻¹J̃ + P)⁻¹, with the
Jacobian J̃ of the coupled game.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import scipy  # It loads each of its parts at the first use.

from femfg.arrays import Array
from femfg.errors import BreakdownError
from femfg.inverse.agreement import Agreement, agreement
from femfg.inverse.misfit import Term
from femfg.inverse.models.base import QuadraticModel
from femfg.inverse.parameter_errors import UNSEEN, ParameterErrors, probes
from femfg.inverse.priors.choice import PriorChoice
from femfg.inverse.priors.marginal_likelihood import GaussianPosterior, invert
from femfg.inverse.series import Series
from femfg.runtime import parallel
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal

#: The directions that are kept for draws leave out this share of the variance.
_DROPPED = 2e-3
#: The priors are loosened by this factor in standard deviation. A parameter whose error bar
#: then grows by half as much was told from b by the prior alone. So was a curve at a fifth, if its
#: error then is this share of its size: there the prior of its slope begins to hold the growth
#: back.
_LOOSER, _HELD_BACK = 100.0, 0.25
#: Bounds hold b against the data if they cost this much in χ², per direction that the data inform.
_CONFLICT = 1.0
#: The data choose ℓ where they see b. Where the variance is over so many times its harmonic mean
#: they hardly do, and ℓ may be this much shorter.
_UNEVEN, _ROUGHER = 2.0, 0.5


@dataclass(frozen=True)
class ErrorBar:
    #: For each row of x, the standard deviation of b or of the field.
    std: Array
    #: Their sum with normal weights is a draw of the rows: (directions, rows, nodes). Those of a
    #: field are in its own unit.
    deviations: Array
    parameters: ParameterErrors
    #: For each knot, the share of the prior's variance that its own data leave.
    ignorance: Array
    #: Whether the bounds hold b far from where the data would put it.
    conflict: bool
    #: Whether the noise of some readings is neither stated nor shown, as they are too few.
    unchecked: bool


class Posterior:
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
        if not choice.coupled:
            # The method fits as if the crowd stood still, but an error in b moves the crowd too.
            calm = np.outer(choice.dispersion, choice.dispersion) ** -0.5
            true = calm * sum(part.against_coupled() for part in choice.model.parts)
            scale = np.sqrt(np.diag(self._best.hessian) + self._best.precision)
            scaled = (true + np.diag(self._best.precision)) / np.outer(scale, scale)
            self._response = np.linalg.inv(scaled) / np.outer(scale, scale)
        self._scatters = [part.scatter() for part in choice.model.parts]

    def error_bar(self, optimal: bool) -> ErrorBar:
        """Unless x is the posterior's `optimal` point, its distance from that counts as error."""
        space, unknowns = self._space, self._series.unknowns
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
        # The signs would otherwise be those of round-off, and so would the draws of a seed.
        directions *= np.copysign(1, np.cos(np.arange(len(directions))) @ directions)
        variances = variances.clip(0)
        deviations = space.fields((sizes[:, None] * directions * np.sqrt(variances)).T)
        variance = np.einsum("ikn,ikn->kn", deviations, deviations) + rest**2
        variance += tails[:, None] / space.volume
        rows = unknowns.of_obstacle
        variance[rows] = unknowns.transform.variance(
            self._state.obstacle.rows[rows], variance[rows]
        )
        kept = np.flatnonzero(np.cumsum(variances) >= _DROPPED * variances.sum())[::-1]
        to_entries = unknowns.units[:, None] * space.to_numbers
        duals = directions[:, kept] / np.sqrt(variances[kept]) / sizes[:, None]
        shared = duals.T @ covariance[fields, numbers] @ to_entries.T
        left = to_entries @ covariance[numbers, numbers] @ to_entries.T - shared.T @ shared
        units = unknowns.row_units[:, None]
        return ErrorBar(
            units * np.sqrt(variance), (units * deviations[kept]).astype(np.float32),
            ParameterErrors(shared, left, self._undetermined()), self._ignorance(), conflict,
            self._unchecked(),
        )  # fmt: skip

    def shift(self, changes: dict[Term, Array]) -> Array:
        """How x would change with these changes of each term's data."""
        gradient = self._choice.model.pull_back(changes)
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
        experiments = []
        for part, scatter in zip(choice.model.parts, self._scatters, strict=True):
            own, weight = [blocks[term] for term in part.terms if term in blocks], 1.0
            if scatter is not None:  # Each counts for as much as its scatter says.
                expected = float(sum(np.vdot(best.covariance, q.hessian) for _, q in own))
                weight = expected / max(float(np.vdot(best.covariance, scatter)), expected, 1e-300)
            experiments.append([(n, replace(q.times(weight), value=q.value)) for n, q in own])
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
        """That of the coordinates, and the variance of each row beyond them."""
        best, evidence, candidates = self._best, self._choice.evidence, self._choice.alternatives()
        weights = np.exp([best.cost - posterior.cost for posterior in candidates])
        weights /= weights.sum()
        if self._space.rows:
            rough = evidence.posterior(best.prior.scaled(1, _ROUGHER), best.factors)
            share = self._unseen(rough)
            candidates, weights = [*candidates, rough], np.r_[(1 - share) * weights, share]
        freedom = self._freedom().clip(1)  # The noise's prior has taken half a degree of it.
        widening = scipy.special.stdtrit(freedom, 0.975) / 1.96 * np.sqrt(1 - 0.5 / freedom)
        if widening.max() > 1.02:
            candidates = [evidence.posterior(c.prior, widening * c.factors) for c in candidates]
        covariance = np.zeros_like(best.covariance)
        for weight, posterior in zip(weights, candidates, strict=True):
            covariance += weight * (
                posterior.covariance + np.outer(*[posterior.step - best.step] * 2)
            )
        for bias in self._biases():
            covariance += np.outer(bias, bias)
        prior = np.diag(best.precision)
        if not self._choice.coupled:
            amplification = self._response @ (best.hessian + prior)
            covariance = amplification @ covariance @ amplification.T
        if scatters := [scatter for scatter in self._scatters if scatter is not None]:
            excess = _beyond(sum(scatters) + prior, best.hessian + prior)
            covariance += self._response @ excess @ self._response.T
        return covariance, weights @ [posterior.tails for posterior in candidates]

    def _biases(self) -> Iterator[Array]:
        """From the joint MAP to that of each ε alone, which counts ½ log det (G + P) too.

        A smaller ε lets a smaller b explain the same densities, so the prior draws both down.
        Tracks tell ε by their scatter, and leave no such room.
        """
        series, space, best, choice = self._series, self._space, self._best, self._choice
        unknowns, fields = series.unknowns, slice(space.field_size)
        tracked = {t.diffusion for t in series.terms if t.observation.data.kind == "tracks"}
        open_ = {t.diffusion for t in series.terms} - tracked if space.rows else set()

        def occam(model: QuadraticModel) -> float:
            return invert(model.hessian()[fields, fields], best.precision[fields])[1] / 2

        for number in (n for n, name in enumerate(unknowns.names) if name in open_):
            column = best.covariance[:, space.field_size + number]
            ridge = column / np.sqrt(column[space.field_size + number])
            share = min(1.0, 0.1 / unknowns.step_norm(self._x, step := space.expand(ridge)))
            with suppress(BreakdownError):
                moved = unknowns.moved(self._x, share * step)
                there = series.solve(moved, self._state, Goal(1e-6, 1e-3))
                yield ridge * (occam(choice.model) - occam(choice.basis.model(there))) / share

    def _freedom(self) -> Array:
        """For each noise, the degrees of freedom of its estimate.

        Its level is widened by as much as Student's interval is wider than the normal one.
        """
        best = self._best
        return np.array([
            block.count - np.vdot(block.misfit.hessian, best.covariance) / factor**2
            if block.unknown else np.inf
            for block, factor in zip(self._choice.evidence.blocks, best.factors, strict=True)
        ])  # fmt: skip

    def _unchecked(self) -> bool:
        return bool(self._freedom().sum() < 0.5)

    def _unseen(self, rough: GaussianPosterior) -> float:
        """The share of its variance that lies where the data see far less than elsewhere."""
        space, fields = self._space, slice(self._space.field_size)
        turn = space.to_entries[fields, fields]
        covariance, sums = turn @ rough.covariance[fields, fields] @ turn.T, np.zeros(2)
        for row, tail in enumerate(rough.tails):
            own = slice(row * space.count + 1, (row + 1) * space.count)
            variance = np.sum(covariance[own, own] @ space.modes[1:] * space.modes[1:], axis=0)
            variance += tail / space.volume
            seen = space.volume / parallel.dot(space.unknowns.comm, space.volumes, 1 / variance)
            parts = np.array([(variance - _UNEVEN * seen).clip(0), variance]) @ space.volumes
            sums += (parts := parallel.total(space.unknowns.comm, parts)) / parts[1]
        return float(sums[0] / sums[1])

    def _ignorance(self) -> Array:
        space, best = self._space, self._best
        turn, shape = space.to_entries, (space.rows, space.count)
        before = (turn**2 @ (1 / best.precision))[: space.field_size].reshape(shape)[:, 1:]
        seen = (turn * (turn @ best.hessian)).sum(axis=1)[: space.field_size].reshape(shape)[:, 1:]
        shares = np.sum(before / (1 + before * seen), axis=1) / before.sum(axis=1)
        return shares[space.unknowns.of_obstacle]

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
            growth = _LOOSER / (5 if name in unknowns.curves and then > _HELD_BACK**2 else 2)
            if not (now < UNSEEN**2 and (then < growth**2 * now or not space.rows)):
                found.append(name)
        for name, field in unknowns.fields.items():
            # With the other priors loosened, the data must still inform half a mode of it.
            own, precision = space.of_rows(slice(field.row, field.row + 1)), loose.precision.copy()
            precision[own] = best.precision[own]
            if np.sum((1 - precision * np.diag(invert(best.hessian, precision)[0]))[own]) < 0.5:
                found.append(name)
        return found


def _beyond(scatter: Array, hessian: Array) -> Array:
    """A scatter that a few batches show to be below the Hessian, in some direction, is chance."""
    scale = np.sqrt(np.outer(np.diag(hessian), np.diag(hessian)))
    floor = hessian / scale + 1e-13 * np.eye(len(scale))
    ratios, directions = scipy.linalg.eigh(scatter / scale, floor)
    duals = floor @ directions
    return scale * ((duals * (ratios - 1).clip(0)) @ duals.T)
