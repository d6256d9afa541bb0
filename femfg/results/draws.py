"""Obstacles drawn from the posterior.

With standard normal ξ and the stored deviations dᵢ, a draw is b + Σ ξᵢ dᵢ, or b exp(Σ ξᵢ dᵢ) if
the prior is on log b. It is then clipped to the bounds.
"""

import numpy as np

from femfg.arrays import Array
from femfg.fem.sampling import Sampler
from femfg.results.contents import Contents


def draw_obstacles(
    contents: Contents, sampler: Sampler, count: int, seed: int, time: float
) -> Array:
    """A row for each draw. With one seed, each row belongs to the same obstacle at all times."""
    knots = contents.obstacle_times
    draws = np.zeros((count, len(sampler.mine)))
    for knot, share in contents.knot_weights(time).items():
        moment = 0.0 if knots is None else knots[knot]
        draws += share * _at_knot(contents, sampler, count, seed, knot, moment)
    return np.array([sampler.collect(row) for row in draws])


def log_std(median: Array, std: Array) -> Array:
    """The standard deviation s of a normal log b, from std² = median² exp(s²) (exp(s²) − 1)."""
    return np.sqrt(np.log((1 + np.hypot(1, 2 * std / np.maximum(median, 1e-300))) / 2))


def _at_knot(
    contents: Contents, sampler: Sampler, count: int, seed: int, knot: int, time: float
) -> Array:
    """The draws at this rank's points. Every rank makes the same random numbers."""
    prior, deviations = contents.summary.get("prior") or {}, contents.fields.get("deviations", ())
    b, std = (contents.at(name, time) for name in ("obstacle", "obstacle_std"))
    b, std = sampler(b), sampler(log_std(b, std) if prior.get("positive") else std)
    rows = range(knot, len(deviations), len(contents.fields["obstacle"]))
    directions = np.empty((len(rows), len(b)))
    for direction, row in zip(directions, rows, strict=True):
        direction[:] = sampler(deviations[row])
    change = np.random.default_rng(seed).standard_normal((count, len(rows))) @ directions
    # The rest of the variance is in modes too high to store.
    rest = np.sqrt(np.maximum(std**2 - np.sum(directions**2, axis=0), 0))
    noise = np.random.default_rng([seed, 1 + knot]).standard_normal((count, sampler.count))
    change += rest * noise[:, sampler.mine]
    draws = b * np.exp(change) if prior.get("positive") else b + change
    lower, upper = prior.get("lower"), prior.get("upper")
    return draws.clip(-np.inf if lower is None else lower, np.inf if upper is None else upper)
