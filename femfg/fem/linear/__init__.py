"""Linear algebra: PETSc's solvers, the solvers of a sweep's steps, and preconditioners."""
