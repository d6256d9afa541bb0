"""Integrals, norms, and the mass and stiffness matrices of a space."""

from functools import cached_property

import numpy as np
import ufl
from petsc4py import PETSc
from scipy.sparse import csr_array

from femfg.arrays import Array, Mask
from femfg.fem.assembly import FormKernel, Pattern
from femfg.fem.linear.algebra import (
    LinearSolver,
    Operator,
    Options,
    combine,
    factorizable,
    factorization,
    hold,
    make_ksp,
)
from femfg.fem.linear.circulant import (
    CirculantInverse,
    Transform,
    fourier_transform,
    is_circulant,
)
from femfg.fem.linear.cosine import CosineInverse, CosineTransform, has_cosines
from femfg.fem.linear.elimination import Elimination
from femfg.fem.linear.factor_inverse import FactorInverse, suits_factors
from femfg.fem.space import NodalSpace
from femfg.runtime import parallel

_MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "pc_gamg_aggressive_coarsening": 0}


class Calculus:
    """With `lumped`, terms without derivatives are integrated at the vertices.

    If it is `plain`, all solvers and preconditioners are PETSc's own.
    """

    def __init__(self, space: NodalSpace, lumped: bool = False, plain: bool = False) -> None:
        self.space, self.comm, self.lumped, self.plain = space, space.comm, lumped, plain
        mesh = space.mesh.dolfinx
        # A fixed rule, because UFL's estimate for a general H or F can be arbitrarily high.
        degree = 2 * space.degree + (space.degree > 1)
        #: For terms in gradients, which for degree 1 are constant on a cell.
        self.dx = ufl.dx(mesh, degree=1 if space.degree == 1 else degree)
        #: For terms in values.
        self.dx_mass = (
            ufl.dx(mesh, scheme="vertex", degree=1) if lumped else ufl.dx(mesh, degree=degree)
        )
        self.pattern = Pattern(space)
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        self._mass = FormKernel(space, u * v * self.dx_mass)
        self._stiffness = FormKernel(space, ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self.mass = Operator(self.pattern.matrix(self._mass.cell_matrices()))
        self.stiffness = Operator(self.pattern.matrix(self._stiffness.cell_matrices()))
        #: The integral of each basis function.
        self.weights = self.mass(np.ones(space.size))
        self.volume = self.integral(np.ones(space.size))

    @property
    def spacing(self) -> float:
        """The mean distance between nodes."""
        return float((self.volume / self.space.dofs) ** (1 / self.space.domain.dimension))

    def integral(self, field: Array) -> float:
        return parallel.dot(self.comm, self.weights, field)

    def norm(self, field: Array) -> float:
        """The L² norm."""
        return float(np.sqrt(abs(parallel.dot(self.comm, field, self.mass(field)))))

    def rms(self, field: Array) -> float:
        return self.norm(field) / float(np.sqrt(self.volume))

    def mean(self, field: Array) -> float:
        return self.integral(field) / self.volume

    @cached_property
    def nodal_volumes(self) -> Array:
        """Positive weights that make a sum over the nodes equivalent to an integral."""
        diagonal = self.mass.matrix.getDiagonal()
        return diagonal.array_r * (self.volume / diagonal.sum())

    @cached_property
    def local_mass(self) -> csr_array:
        """Summed over this rank's cells alone, for products with many fields at once."""
        return self._mass.local_matrix()

    @cached_property
    def local_stiffness(self) -> csr_array:
        return self._stiffness.local_matrix()

    @cached_property
    def inverse_mass(self) -> LinearSolver:
        if self.space.dofs <= 5_000 or self._fourier:
            return self.inverse(self.mass.matrix, "mass_")
        options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
        return LinearSolver(make_ksp(self.mass.matrix, "mass_", options))

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.mass.matrix, self.space.domain.dimension, suits_factors(self.space))

    def inverse(self, matrix: PETSc.Mat, prefix: str) -> LinearSolver:
        """Solves with a positive combination of M and K, to round-off."""
        exact = (
            self._fourier or factorizable(self.space)
        ) and f"{prefix}pc_type" not in PETSc.Options()
        options = {"ksp_type": "preonly"} if exact else {"ksp_type": "cg", "ksp_rtol": 1e-13}
        return LinearSolver(self.preconditioned(matrix, prefix, options))

    def heat(self, tau: float, diffusion: float, fixed: Mask | None) -> PETSc.Mat:
        """M/τ + εK, with the `fixed` nodes decoupled."""
        matrix = combine((1 / tau, self.mass.matrix), (diffusion, self.stiffness.matrix))
        if fixed is not None:
            hold(matrix, fixed)
        return matrix

    def preconditioned(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        options: Options,
        roughly: bool = False,
        held: bool = False,
    ) -> PETSc.KSP:
        """A solver with the fastest preconditioner for a positive combination of M and K.

        Unless a rough one will do, it is exact where that is affordable. A `held` matrix has some
        of its nodes decoupled.
        """
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if not (self.plain or f"{prefix}pc_type" in PETSc.Options()):
            if roughly and not held and self._cosines:
                return make_ksp(matrix, prefix, options, CosineInverse(self._cosines, matrix))
            if self._fourier:
                return make_ksp(matrix, prefix, options, CirculantInverse(self._fourier, matrix))
            if roughly and suits_factors(self.space):
                return make_ksp(matrix, prefix, options, FactorInverse(self.elimination, matrix))
        method = factorization(self.space, "cholesky") if factorizable(self.space) else _MULTIGRID
        return make_ksp(matrix, prefix, {**options, **method})

    @cached_property
    def _cosines(self) -> CosineTransform | None:
        worthwhile = self.space.dofs > 1_500 and has_cosines(self.space)
        return CosineTransform(self.space, self.mass.matrix) if worthwhile else None

    @cached_property
    def _fourier(self) -> Transform | None:
        worthwhile = self.space.dofs > 1_500 and is_circulant(self.space) and not self.plain
        return fourier_transform(self.space, self.mass.matrix) if worthwhile else None
