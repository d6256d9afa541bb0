"""Whether populations mind each other so much that the game may have several equilibria.

Lasry and Lions' condition for a unique one is that the costs are monotone in the densities. Here
it is tried on the mean of ∂(F − H)/∂m over the crowd, with a row and a column for each population.
Each may count its cost in a unit of its own, so the test is on the eigenvalues of that matrix.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.residual import Residual
from femfg.runtime import parallel

#: The change of a density, relative to its scale; and an eigenvalue that is more than its error.
_STEP, _NEGATIVE = 1e-6, 1e-3


def several_equilibria(system: CoupledSystem, fields: Fields) -> Iterator[str]:
    if not any(own.others.running for own in system.populations):
        return
    residual, density = Residual(system), fields.density
    weights = system.grid.dt[:, None] * system.apart(density.stages).clip(0).sum(axis=1)
    base, slopes = residual(fields)[0], []
    for part in system.parts:
        stages = density.stages.copy()
        stages[:, part] += _STEP * system.scales.density
        change = base - residual(replace(fields, density=replace(density, stages=stages)))[0]
        slopes.append(np.einsum("tpn,tn->p", system.apart(change), weights))
    matrix = parallel.total(system.comm, slopes)
    if not np.isfinite(matrix).all():
        return
    values, vectors = np.linalg.eig(matrix)
    if values.real.min() < -_NEGATIVE * np.abs(values).max():
        leading = np.sort(np.argsort(np.abs(vectors[:, values.real.argmin()]))[-2:])
        names = " and ".join(system.populations[number].game.name for number in leading)
        yield (
            f"The coupling is not monotone: {names} mind each other more than their own crowds. "
            "The game may have several equilibria, as when two streams keep left or right, and "
            "this is one of them. A fit starts from the one that its tracks or densities show."
        )
