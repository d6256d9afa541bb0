"""Matrices over all steps at once. A rank has its own nodes, step after step."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc
from scipy.sparse import sparray

from femfg.fem.space import NodalSpace


def over_steps(
    space: NodalSpace, steps: int, blocks: Iterable[tuple[int, int, sparray]]
) -> PETSc.Mat:
    """The sum of local matrices, each with the steps of its rows and of its columns."""
    first = steps * space.layout.local_range[0]
    numbers = first + np.arange(steps * space.size, dtype=float).reshape(steps, space.size)
    numbers, parts = space.with_ghosts(numbers).astype(PETSc.IntType), []
    for row, column, block in blocks:
        entries = block.tocoo()
        entries.eliminate_zeros()
        parts.append((numbers[row, entries.row], numbers[column, entries.col], entries.data))
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    matrix = PETSc.Mat().createAIJ(((steps * space.size, steps * space.dofs),) * 2, comm=space.comm)
    matrix.setPreallocationCOO(rows, columns)
    matrix.setValuesCOO(values)
    return matrix
