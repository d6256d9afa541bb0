"""Result folders and checkpoints."""

import femfg.runtime  # noqa: F401 (starts MPI and PETSc before DOLFINx is imported)
