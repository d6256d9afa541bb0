"""Obstacles and parameters, drawn together from the posterior.

With standard normal ξ and the stored deviations dᵢ, a draw is b + Σ ξᵢ dᵢ, or b exp(Σ ξᵢ dᵢ) if
the prior is on log b. The parameters have deviations for the same ξ. Fields are drawn as b is.
All keep to their bounds. A forecast adds the misses `between` experiments, with normal weights too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import entry_names
from femfg.case.spline import Spline
from femfg.data.records import ParameterPosterior, functions_of
from femfg.fem.sampling import Sampler
from femfg.results.contents import Contents, stored_as


@dataclass(frozen=True)
class Draws:
    """With one seed, all that it gives goes together, at all points and times."""

    contents: Contents
    count: int
    seed: int
    between: bool = False

    def obstacles(self, sampler: Sampler, time: float) -> Array:
        """A row for each draw."""
        knots, prior = self.contents.obstacle_times, self.contents.summary.get("prior") or {}
        draws = np.zeros((self.count, len(sampler.mine)))
        for knot, share in self.contents.knot_weights(time).items():
            moment = 0.0 if knots is None else knots[knot]
            draws += share * self._at_knot("obstacle", sampler, prior, knot, moment)
        return np.array([sampler.collect(row) for row in draws])

    def field(self, name: str, sampler: Sampler) -> Array:
        draws = self._at_knot(name, sampler, self.contents.summary["parameters"][name], 0, 0.0)
        return np.array([sampler.collect(row) for row in draws])

    def entries(self) -> dict[str, Array]:
        """Of the numbers and the curves."""
        found, count = parameter_posterior(self.contents), self.count
        own = np.random.default_rng([self.seed, 0, 1]).standard_normal((count, len(found.names)))
        own = own[:, found.names.argsort().argsort()]  # The order of the experiments is no matter.
        draws = found.values + self._weights(len(found.shared)) @ found.shared + own @ found.own
        roots = np.r_[found.shared, found.own]
        if self.between and found.between is not None:
            draws += self._weights(len(found.between), 0, 2) @ found.between
        for spline, columns in stored_curves(self.contents).values():
            # What is known best gives way least, where a draw must be put back in order.
            variances = ((roots[:, columns] @ spline.sums.T) ** 2).sum(axis=0)
            weights = 1 / variances.clip(1e-12 * variances.max() + 1e-300)
            draws[:, columns] = [spline.admissible(row, weights) for row in draws[:, columns]]
        return dict(zip(found.names.tolist(), draws.clip(*found.bounds).T, strict=True))

    def parameters(self) -> dict[str, Array]:
        """The numbers, and each curve at its knots."""
        draws = self.entries()
        for name, (spline, columns) in stored_curves(self.contents).items():
            rows = np.transpose([draws.pop(entry) for entry in entry_names(name, len(columns))])
            draws[name] = np.array([spline(row, np.array(spline.knots)) for row in rows])
        return draws

    def _weights(self, directions: int, *stream: int) -> Array:
        """Every rank makes the same random numbers."""
        seed = [self.seed, *stream] if stream else self.seed
        return np.random.default_rng(seed).standard_normal((self.count, directions))

    def _at_knot(
        self, name: str, sampler: Sampler, prior: dict[str, Any], knot: int, time: float
    ) -> Array:
        """The draws at this rank's points."""
        contents = self.contents

        def at_points(part: str) -> Array:
            stored = contents.fields.get(stored_as(name, part), ())
            rows = range(knot, len(stored), len(contents.fields[stored_as(name)]))
            return np.reshape([sampler(stored[row]) for row in rows], (len(rows), len(b)))

        b, std = (contents.at(field, time) for field in (name, f"{name}_std"))
        b, std = sampler(b), sampler(log_std(b, std) if prior.get("positive") else std)
        change = self._weights(len(directions := at_points("deviations"))) @ directions
        # The rest of the variance is in modes too high to store.
        rest = np.sqrt(np.maximum(std**2 - np.sum(directions**2, axis=0), 0))
        stream = [1 + knot] if name == "obstacle" else [0, 3, *name.encode()]
        change += rest * _rough_field(sampler, self.count, [self.seed, *stream])
        if self.between:
            change += self._weights(len(misses := at_points("between")), 0, 2) @ misses
        draws = b * np.exp(change) if prior.get("positive") else b + change
        lower, upper = prior.get("lower"), prior.get("upper")
        return draws.clip(-np.inf if lower is None else lower, np.inf if upper is None else upper)


def stored_curves(contents: Contents) -> dict[str, tuple[Spline, list[int]]]:
    """Those that the posterior holds, with the places of their entries in it."""
    names, found = parameter_posterior(contents).names.tolist(), {}
    for name, entry in functions_of(contents.summary, "m", "r").items():
        if (own := entry_names(name, len(entry["knots"])))[0] in names:
            spline = Spline(
                tuple(entry["knots"]), entry["lower"], entry["upper"], entry["monotone"]
            )
            found[name] = spline, list(map(names.index, own))
    return found


def parameter_posterior(contents: Contents) -> ParameterPosterior:
    """Format 2 has each parameter's standard deviation, but no correlations and no bounds."""
    if contents.parameters is not None:
        return contents.parameters
    entries = contents.summary.get("parameters") or {}
    found = {
        name: entry
        for name, entry in entries.items()
        if isinstance(entry["value"], float) and "of" not in entry
    }
    values, stds = (np.array([e[key] or 0.0 for e in found.values()]) for key in ("value", "std"))
    bounds = np.outer([-np.inf, np.inf], np.ones(len(found)))
    return ParameterPosterior(
        np.array(list(found), str), values, bounds, np.empty((0, len(found))), np.diag(stds)
    )


def log_std(median: Array, std: Array) -> Array:
    """The standard deviation s of a normal log b, from std² = median² exp(s²) (exp(s²) − 1)."""
    return np.sqrt(np.log((1 + np.hypot(1, 2 * std / np.maximum(median, 1e-300))) / 2))


def _rough_field(sampler: Sampler, count: int, seed: list[int]) -> Array:
    """Continuous, with variance 1 at each point: independent values at the nodes, interpolated."""
    keys = sampler.space.with_ghosts(sampler.space.keys.astype(float)).astype(int)
    used = np.unique(sampler.matrix.indices)
    draws = [np.random.default_rng([*seed, key]).standard_normal(count) for key in keys[used]]
    matrix = sampler.matrix[:, used]
    return (matrix @ np.reshape(draws, (-1, count))).T / np.sqrt((matrix * matrix).sum(axis=1))
