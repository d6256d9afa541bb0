"""What a posterior says of the numbers and the curves."""

from dataclasses import dataclass, replace

import numpy as np

from femfg.arrays import Array
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.inverse.series import Series
from femfg.inverse.support import support
from femfg.solvers.state import State

#: The data say nothing of an unknown whose error bar is this many times its size.
UNSEEN = 10.0


@dataclass(frozen=True)
class ParameterErrors:
    """For the entries, in their own units."""

    #: Their deviations in the directions of the fields, and the covariance of the rest.
    shared: Array
    rest: Array
    #: The parameters that the data do not determine, but only the prior.
    undetermined: list[str]

    @property
    def covariance(self) -> Array:
        return self.shared.T @ self.shared + self.rest


def with_scatter(errors: ParameterErrors, series: Series) -> ParameterErrors:
    """An ε that tracks tell is no better known than their `scatter` says. The others follow it."""
    for index, name in enumerate(series.unknowns.names):
        blocks = [
            (steps.count, steps.scatter.std)
            for term in series.terms
            if term.diffusion == name
            if isinstance(steps := term.comparison, StepLikelihood) and steps.scatter
        ]
        if blocks and (column := errors.covariance[index])[index] > 0:
            counts, stds = np.transpose(blocks)
            lacking = max(np.sum((counts * stds / counts.sum()) ** 2) - column[index], 0.0)
            rest = errors.rest + lacking * np.outer(column, column) / column[index] ** 2
            errors = replace(errors, rest=rest)
    return errors


def probes(series: Series, state: State) -> dict[str, Array]:
    """Rows that read each parameter off the numbers of x, relative to its size.

    Those of a curve give its mean and its slope over the densities that the crowds reach,
    without a mean that is a convention.
    """
    unknowns, found = series.unknowns, dict[str, Array]()
    x = series.vector(state)
    sizes, identity = unknowns.sizes(x), np.eye(len(unknowns.names))
    # ε acts by its logarithm, so an error bar as large as itself says as little.
    relative = np.where(unknowns.diffusions, sizes / UNSEEN, sizes)
    for name, row, size in zip(unknowns.names, identity, relative, strict=True):
        found |= {name: row[None] / size} if name in unknowns.parameters else {}
    for name, curve in unknowns.curves.items():
        points = support(series.experiments, state, name).points(curve.spline)
        values = curve.at(points, unknowns.numbers(x))
        weights = np.array([np.ones(len(values)), np.linspace(-1, 1, len(values))]) / len(values)
        weights = weights[int(name in series.levels.floating) :]
        size = unknowns.units[curve.place.start] * sizes[curve.place].max()
        found[name] = weights @ values @ identity[curve.place] / size
    return found
