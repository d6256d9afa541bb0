"""The noise that the data are weighed with: stated, estimated, or the discretisation's own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.inverse.misfit import Term
from femfg.inverse.observations.counts import CountLikelihood
from femfg.inverse.observations.readings import PointComparison
from femfg.inverse.priors.marginal_likelihood import Block, Quadratic

#: One linearisation is trusted to shrink a residual by this factor.
_TRUST = 0.05
#: No reading is believed to more than this fraction of the data's RMS.
_FINEST = 1e-7
#: More blocks than this are pooled by kind, as each level of noise takes an adjoint of its own.
_MOST_LEVELS = 4


@dataclass
class Noise:
    """Terms whose σ is one `level` times what they state, or else times their RMS."""

    terms: list[Term]
    #: The level that stands for the discretisation error of the predictions.
    floor: float = 0.0

    @property
    def count(self) -> int:
        return sum(term.likelihood.count for term in self.terms)

    @property
    def stated(self) -> bool:
        return bool(self.terms[0].likelihood.stated)

    @property
    def free(self) -> bool:
        """Whether the level may be chosen. That of tracks is ε."""
        return self.terms[0].likelihood.adjustable

    @property
    def floored(self) -> bool:
        """Whether it also stands for the discretisation error, as that of readings does."""
        return isinstance(self.terms[0].comparison, PointComparison)

    @property
    def level(self) -> float:
        return self.terms[0].likelihood.sigma / _base(self.terms[0])

    @level.setter
    def level(self, level: float) -> None:
        for term in self.terms if self.free else ():
            term.likelihood.sigma = level * _base(term)

    @property
    def expected(self) -> float:
        """The level that the statement and the discretisation account for."""
        return max(float(np.hypot(self.stated, self.floored * self.floor)), _FINEST)

    @property
    def margin(self) -> float:
        """An estimate up to this factor above that may be chance."""
        return float(1.15 + 3 / np.sqrt(2 * self.count))

    def block(self, misfit: Quadratic) -> Block:
        """With the least and the largest factor on the level."""
        if not self.free:
            return Block(misfit, self.count, 1.0, 1.0, unknown=False)
        residual = float(np.sqrt(2 * misfit.value / self.count))
        least = max(self.expected / self.level, _TRUST * residual)
        return Block(misfit, self.count, least, max(least, 3 * residual), not self.stated)

    def level_of(self, changes: Mapping[Term, Array]) -> float:
        """The RMS of a change of each term's prediction, as a level."""
        squares = sum(
            t.likelihood.count * (t.likelihood.change_of_readings(changes[t]) / _base(t)) ** 2
            for t in self.terms
        )
        return float(np.sqrt(squares / self.count))


def noise_levels(terms: Sequence[Term]) -> list[Noise]:
    pools = defaultdict(list)
    for number, term in enumerate(terms):
        kind = term.observation.data.kind, bool(term.likelihood.stated)
        pooled = len(terms) > _MOST_LEVELS and not isinstance(term.comparison, CountLikelihood)
        pools[kind if pooled else number].append(term)
    return [Noise(pool) for pool in pools.values()]


def _base(term: Term) -> float:
    return term.likelihood.stated or term.likelihood.rms
