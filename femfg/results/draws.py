"""Obstacles and parameters, drawn together from the posterior.

With standard normal ξ and the stored deviations dᵢ, a draw is b + Σ ξᵢ dᵢ, or b exp(Σ ξᵢ dᵢ) if
the prior is on log b. The parameters have deviations for the same ξ. All keep to their bounds.
"""

import numpy as np

from femfg.arrays import Array
from femfg.data.records import ParameterPosterior
from femfg.fem.sampling import Sampler
from femfg.results.contents import Contents


def draw_obstacles(
    contents: Contents, sampler: Sampler, count: int, seed: int, time: float
) -> Array:
    """A row for each draw. With one seed, it is the same obstacle at all points and times."""
    knots = contents.obstacle_times
    draws = np.zeros((count, len(sampler.mine)))
    for knot, share in contents.knot_weights(time).items():
        moment = 0.0 if knots is None else knots[knot]
        draws += share * _at_knot(contents, sampler, count, seed, knot, moment)
    return np.array([sampler.collect(row) for row in draws])


def draw_parameters(contents: Contents, count: int, seed: int) -> dict[str, Array]:
    """Those that go with `draw_obstacles`."""
    found = parameter_posterior(contents)
    own = np.random.default_rng([seed, 0, 1]).standard_normal((count, len(found.names)))
    draws = found.values + _weights(seed, count, len(found.shared)) @ found.shared + own @ found.own
    return dict(zip(found.names.tolist(), draws.clip(*found.bounds).T, strict=True))


def parameter_posterior(contents: Contents) -> ParameterPosterior:
    """Format 2 has each parameter's standard deviation, but no correlations and no bounds."""
    if contents.parameters is not None:
        return contents.parameters
    entries = contents.summary.get("parameters") or {}
    found = {name: entry for name, entry in entries.items() if entry["value"] is not None}
    values, stds = (np.array([e[key] or 0.0 for e in found.values()]) for key in ("value", "std"))
    bounds = np.outer([-np.inf, np.inf], np.ones(len(found)))
    return ParameterPosterior(
        np.array(list(found), str), values, bounds, np.empty((0, len(found))), np.diag(stds)
    )


def log_std(median: Array, std: Array) -> Array:
    """The standard deviation s of a normal log b, from std² = median² exp(s²) (exp(s²) − 1)."""
    return np.sqrt(np.log((1 + np.hypot(1, 2 * std / np.maximum(median, 1e-300))) / 2))


def _weights(seed: int, count: int, directions: int) -> Array:
    """ξ. Every rank makes the same random numbers."""
    return np.random.default_rng(seed).standard_normal((count, directions))


def _at_knot(
    contents: Contents, sampler: Sampler, count: int, seed: int, knot: int, time: float
) -> Array:
    """The draws at this rank's points."""
    prior, deviations = contents.summary.get("prior") or {}, contents.fields.get("deviations", ())
    b, std = (contents.at(name, time) for name in ("obstacle", "obstacle_std"))
    b, std = sampler(b), sampler(log_std(b, std) if prior.get("positive") else std)
    rows = range(knot, len(deviations), len(contents.fields["obstacle"]))
    directions = np.empty((len(rows), len(b)))
    for direction, row in zip(directions, rows, strict=True):
        direction[:] = sampler(deviations[row])
    change = _weights(seed, count, len(rows)) @ directions
    # The rest of the variance is in modes too high to store.
    rest = np.sqrt(np.maximum(std**2 - np.sum(directions**2, axis=0), 0))
    change += rest * _rough_field(sampler, count, [seed, 1 + knot])
    draws = b * np.exp(change) if prior.get("positive") else b + change
    lower, upper = prior.get("lower"), prior.get("upper")
    return draws.clip(-np.inf if lower is None else lower, np.inf if upper is None else upper)


def _rough_field(sampler: Sampler, count: int, seed: list[int]) -> Array:
    """Continuous, with variance 1 at each point: independent values at the nodes, interpolated."""
    keys = sampler.space.with_ghosts(sampler.space.keys.astype(float)).astype(int)
    used = np.unique(sampler.matrix.indices)
    draws = [np.random.default_rng([*seed, key]).standard_normal(count) for key in keys[used]]
    matrix = sampler.matrix[:, used]
    return (matrix @ np.reshape(draws, (-1, count))).T / np.sqrt((matrix * matrix).sum(axis=1))
