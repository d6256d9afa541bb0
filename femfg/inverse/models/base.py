"""What the stages and the posterior ask of a quadratic model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from femfg.arrays import Array
from femfg.inverse.misfit import Term
from femfg.inverse.priors.marginal_likelihood import Quadratic


class ExperimentModel(ABC):
    """The Gauss–Newton model of one experiment's misfit, in the coordinates of a `Subspace`."""

    terms: list[Term]

    @abstractmethod
    def quadratic(self, terms: Sequence[Term], at_optimum: bool = True) -> tuple[Quadratic, Array]:
        """The misfit of some terms, and how many times less it counts along each coordinate."""

    @abstractmethod
    def pull_back(self, term: Term, change: Array) -> Array:
        """The gradient that this change of the term's data would take away."""

    def scatter(self) -> Array | None:
        """The covariance of the gradient between draws of the data, unless it is the Hessian."""
        return None

    def against_coupled(self) -> Array:
        """Jᵀ W J̃, where J̃ is the Jacobian of the game whose crowd responds."""
        raise NotImplementedError


class QuadraticModel:
    """That of a series."""

    def __init__(self, parts: Sequence[ExperimentModel]) -> None:
        self.parts, self.of = parts, {term: part for part in parts for term in part.terms}

    def hessian(self) -> Array:
        return np.sum([part.quadratic(part.terms)[0].hessian for part in self.parts], axis=0)

    def pull_back(self, changes: Mapping[Term, Array]) -> Array:
        return np.sum([self.of[term].pull_back(term, each) for term, each in changes.items()], 0)
