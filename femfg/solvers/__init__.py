"""Solving the game: policy iteration, Newton's method, and continuation in ε."""

import femfg.runtime  # noqa: F401 (starts MPI and PETSc before DOLFINx is imported)
