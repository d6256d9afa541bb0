"""The UFL forms of the game, and the sweeps that solve them through time."""

import femfg.runtime  # noqa: F401 (starts MPI and PETSc before DOLFINx is imported)
