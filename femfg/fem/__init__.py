"""Meshes, spaces and time grids, and the ways into and out of them."""

import femfg.runtime  # noqa: F401 (starts MPI and PETSc before DOLFINx is imported)
