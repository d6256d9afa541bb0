"""The noise with which the discretisation error and the prior do b the least harm.

The size of that error alone would not do: most of it is often an offset, which is harmless.
"""

from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.inverse.priors.hyperparameters import Hyperparameters
from femfg.inverse.priors.marginal_likelihood import MarginalLikelihood
from femfg.inverse.priors.noise import Noise

#: These multiples of the error's RMS are tried as the noise.
_MULTIPLES = 10 * 0.4 ** np.arange(9)
#: The shift of b by that error counts so many times, as its estimate is rough,
_BIAS = 2.0
#: and less noise must lower the squared error of b by this factor.
_GAIN = 0.9


def harmless_floors(
    evidence: MarginalLikelihood, prior: Hyperparameters, noises: list[Noise], levels: Array,
    pulls: Array,
) -> list[float]:  # fmt: skip
    """For each noise, the error has the RMS in `levels`, and adds its `pulls` to the gradient."""
    fields, totals, last = slice(evidence.subspace.field_size), list[float](), np.ones(len(levels))
    for multiple in _MULTIPLES:
        trials = [replace(n, floor=multiple * e) for n, e in zip(noises, levels, strict=True)]
        factors = np.array([n.expected / n.level if n.free else 1.0 for n in trials])
        if not totals or np.abs(np.log(factors / last)).max() > 0.05:
            posterior, last = evidence.posterior(prior, factors), factors
        shift = _BIAS * (posterior.covariance @ (last**-2 @ pulls))[fields]
        spread = np.diag(posterior.covariance)[fields].sum() + posterior.tails.mean()
        totals.append(float(shift @ shift) + spread)
    # Interpolated, as a jump between two of them would make the answer depend on the way to it.
    first = int(np.flatnonzero((excess := np.log(_GAIN * np.array(totals) / min(totals))) <= 0)[0])
    around = [first, max(first - 1, 0)]
    best = np.exp(np.interp(0, excess[around], np.log(_MULTIPLES[around])))
    return list((best * levels).tolist())
