"""Policy iteration and what makes it converge."""

import femfg.runtime  # noqa: F401 (starts MPI and PETSc before DOLFINx is imported)
