"""PETSc matrices and solvers that take and give NumPy arrays."""

import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array, Mask
from femfg.errors import BreakdownError, InputError, Stop
from femfg.fem.space import NodalSpace
from femfg.runtime.options import defaults
from femfg.runtime.parallel import Comm

type Options = Mapping[str, Any]

#: PETSc's threshold for a zero pivot is absolute, but the entries have the case's units.
ANY_PIVOT = {"pc_factor_zeropivot": 1e-300}
#: How often a solve is repeated on its own residual before its options are blamed.
REFINEMENTS = 30
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


def ordering(dimension: int) -> str:
    """Nested dissection. On a line, the nodes' own order along it fills nothing in."""
    dissection = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    return "rcm" if dimension == 1 else dissection


def factorization(space: NodalSpace, kind: str) -> Options:
    """LU or Cholesky, repeated on each rank: for small systems that beats a distributed one."""
    order = ordering(space.domain.dimension)
    options = {"pc_type": kind, "pc_factor_mat_ordering_type": order, **ANY_PIVOT}
    if space.comm.size == 1:
        return options
    return {"pc_type": "redundant"} | {f"redundant_{key}": value for key, value in options.items()}


def pivoting_lu() -> Options | None:
    """A distributed LU factorisation with pivoting, if this build of PETSc has one."""
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return {"pc_type": "lu", "pc_factor_mat_solver_type": package}
    return None


def exact_solver(space: NodalSpace) -> Options:
    """The best LU factorisation at hand for a matrix of the space."""
    spread = None if factorizable(space) else pivoting_lu()
    return {"ksp_type": "preonly", **(spread or factorization(space, "lu"))}


def factorizable(space: NodalSpace) -> bool:
    """Whether a sparse factorisation on every rank beats multigrid."""
    limit = (np.inf, 300_000, 5_000)[space.domain.dimension - 1]
    return bool(space.dofs <= max(5_000, limit * space.degree / space.comm.size**4))


class Operator:
    """A matrix, applied to arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, x: Array, transpose: bool = False) -> Array:
        self._x.array_w[:] = x
        (self.matrix.multTranspose if transpose else self.matrix.mult)(self._x, self._y)
        return self._y.array_r.copy()


@contextmanager
def own_errors() -> Iterator[None]:
    """What a callback raises is raised again as it is, and not as PETSc's error 101."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is None:
            raise
        raise error.__cause__ from None


@own_errors()
def solve(ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec, transpose: bool = False) -> None:
    (ksp.solveTranspose if transpose else ksp.solve)(rhs, x)


class LinearSolver:
    """A solver, applied to arrays."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self.ksp = ksp
        self._x, self._y = ksp.getOperators()[0].createVecs()
        self._doubted = customized(ksp.getOptionsPrefix() or "")

    def __call__(self, rhs: Array, transpose: bool = False) -> Array:
        self._y.array_w[:] = rhs
        solve(self.ksp, self._y, self._x, transpose)
        check(self.ksp)
        if self._doubted:
            refine(self.ksp, self._y, self._x, transpose, 1e-12)
        return self._x.array_r.copy()


class _OwningKSP(PETSc.KSP):
    """Keeps its Python preconditioner alive in PETSc's place.

    In parallel, PETSc objects that are released while PETSc collects its garbage are never freed.
    """

    context: object


class _OwningMat(PETSc.Mat):
    """Likewise for a matrix."""

    context: object


class _Borrowed:
    """What PETSc holds of a Python preconditioner or matrix."""

    def __init__(self, context: Any) -> None:
        self._context = weakref.proxy(context)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._context.apply(pc, x, y)

    applyTranspose = apply

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._context.multiply(x, y)


def python_matrix(comm: Comm, sizes: tuple[int, int], context: object) -> PETSc.Mat:
    """A square matrix of this local and global size, whose products are `context.multiply`."""
    matrix = _OwningMat().createPython((sizes, sizes), _Borrowed(context), comm=comm)
    matrix.context = context
    return matrix.setUp()


def make_ksp(matrix: PETSc.Mat, prefix: str, options: Options, context: object = None) -> PETSc.KSP:
    """A solver with these options, except where the user's, under `prefix`, say otherwise.

    A `context` is a symmetric preconditioner written in Python.
    """
    ksp = _OwningKSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix or None)
    ksp.setOperators(matrix)
    if context is not None:
        ksp.getPC().setType(PETSc.PC.Type.PYTHON)
        ksp.context = context
        ksp.getPC().setPythonContext(_Borrowed(context))
    for key in ("ksp_atol", "ksp_initial_guess_nonzero"):
        if PETSc.Options().getString(prefix + key, "0").lower() not in ("0", "0.0", "false", "no"):
            raise InputError(
                f"petsc.{prefix}{key}: femfg cannot use this option. It solves for corrections, "
                "which start from zero and become arbitrarily small. Remove it; solver.tolerance "
                "sets the accuracy."
            )
    with defaults({"ksp_atol": 1e-300, **options}, prefix):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


def customized(prefix: str) -> bool:
    """Whether the user has set options of the solver with this prefix."""
    return any(
        key.startswith((f"{prefix}ksp_", f"{prefix}pc_")) for key in PETSc.Options().getAll()
    )


def refine(ksp: PETSc.KSP, rhs: PETSc.Vec, x: PETSc.Vec, transpose: bool, rtol: float) -> None:
    """Go on solving until the true residual is small, whatever the solver has claimed."""
    matrix, residual, step = ksp.getOperators()[0], rhs.duplicate(), x.duplicate()
    size = matrix.norm(PETSc.NormType.INFINITY)
    for _ in range(REFINEMENTS):
        (matrix.multTranspose if transpose else matrix.mult)(x, residual)
        residual.aypx(-1.0, rhs)
        if residual.norm() <= rtol * rhs.norm() + 1e-14 * size * x.norm():
            return
        solve(ksp, residual, step, transpose)
        check(ksp)
        x.axpy(1.0, step)
    raise InputError(
        f"petsc: with these {ksp.getOptionsPrefix() or ''}ksp and pc options, {ksp.getType()} with "
        f"{ksp.getPC().getType()} claims to converge, but leaves a residual of "
        f"{residual.norm() / rhs.norm():.2g} of the right-hand side. Remove or tighten them."
    )


def hold(matrix: PETSc.Mat, nodes: Mask) -> None:
    """Decouple these nodes, so that a solve leaves them at zero if their residual is."""
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(nodes)
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), matrix.getDiagonal().max()[1])


def check(ksp: PETSc.KSP) -> None:
    """PETSc does not raise when a solve fails."""
    if (reason := ksp.getConvergedReason()) <= 0:
        finite = reason != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF
        raise BreakdownError(
            Stop.LINEAR_SOLVER if finite else Stop.NOT_FINITE,
            f"PETSc's {ksp.getOptionsPrefix() or ''}ksp ({ksp.getType()} with "
            f"{ksp.getPC().getType()}) stopped with {_REASONS[reason]}",
        )


def combine(*terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """A linear combination of matrices with one `Pattern`."""
    (weight, first), *rest = terms
    result = first.duplicate(copy=True)
    result.scale(weight)
    for weight, matrix in rest:
        result.axpy(weight, matrix, SAME_PATTERN)
    return result


def vector(matrix: PETSc.Mat, values: Array | float) -> PETSc.Vec:
    result = matrix.createVecRight()
    result.array_w[:] = values
    return result
