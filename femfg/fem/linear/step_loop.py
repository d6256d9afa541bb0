"""The Python side of step_loop.c, which takes the steps of a sweep."""

import ctypes
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from petsc4py import PETSc

from femfg.arrays import Array, Mask
from femfg.errors import InputError
from femfg.fem.linear import algebra
from femfg.fem.linear.step_pattern import StepPattern
from femfg.fem.linear.step_solver import StepSolver
from femfg.runtime import jit

_PETSC = (
    "MatMult", "MatMultTranspose", "KSPSolve", "KSPSolveTranspose", "KSPSetOperators", "MatCopy",
    "KSPGetConvergedReason", "KSPGetIterationNumber", "VecGetArray", "VecRestoreArray", "VecNorm",
    "VecScatterBegin", "VecScatterEnd",
)  # fmt: skip
_NOT_CONVERGED, _NOT_TRUE = -100, -101


def _record(*groups: tuple[str, DTypeLike]) -> np.dtype:
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()])


#: The two structures of the C file. Pointers are integers here.
STEP = _record(
    ("objects", (np.int64, 4)),
    ("theta tau", float),
    ("factors impulse source held stage", np.int64),
)
_SWEEP = _record(
    ("size fixed_count transpose same_pattern refinements iterations done fixed", np.int64),
    ("rtol round_off", float),
    ("mass x y correction held surprise rhs", np.int64),
    ("elimination", (np.int64, 6)),
)


def addresses(rows: Array, count: int) -> np.ndarray:
    """Of each of `count` rows, or of the one row that they share."""
    assert rows.dtype == float and (rows.strides[-1] == 8 or not rows.size)
    return rows.ctypes.data + np.arange(count) * (rows.strides[0] if rows.ndim > 1 else 0)


@dataclass
class Work:
    """What all sweeps of a game have cost."""

    sweeps: int = 0
    krylov_iterations: int = 0

    def add(self, other: "Work") -> None:
        self.sweeps += other.sweeps
        self.krylov_iterations += other.krylov_iterations


class StepLoop:
    def __init__(
        self, pattern: StepPattern, solver: StepSolver, fixed: Mask | None, work: Work
    ) -> None:
        self._solver, self._work, self._pattern = solver, work, pattern
        calculus, space = pattern.calculus, pattern.calculus.space
        self._loop = jit.compile_file(space.comm, __file__).step_loop
        self._loop.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_int64]
        petsc = ctypes.CDLL(PETSc.__file__)
        pointers = (ctypes.cast(getattr(petsc, name), ctypes.c_void_p) for name in _PETSC)
        self._petsc = np.array([pointer.value for pointer in pointers], np.uint64)
        self._vectors = [calculus.mass.matrix.createVecRight() for _ in range(3)]
        self._arrays = np.zeros((3, space.size))
        self._fixed = np.flatnonzero([] if fixed is None else fixed).astype(np.int64)
        refinements = algebra.REFINEMENTS * solver.doubted
        self._sweep = np.array(
            (
                space.size, len(self._fixed), 0, algebra.SAME_PATTERN, refinements, 0, 0,
                self._fixed.ctypes.data, 0.0, 0.0, 0,
                *(vector.handle for vector in self._vectors), *addresses(self._arrays, 3), 0,
            ),
            _SWEEP,
        )  # fmt: skip

    @property
    def mass_product(self) -> Array:
        """M x at the node that the sweep has reached."""
        return self._arrays[0]

    def begin(self, transpose: bool, rtol: float) -> None:
        self._arrays[:2], self._sweep["transpose"], self._sweep["rtol"] = 0.0, transpose, rtol
        self._solver.set_tolerance(rtol)

    def substitute(self, steps: np.ndarray, mass: PETSc.Mat, stable: bool) -> None:
        """Take these `STEP`s, which have their factors."""
        shared, sweep = self._pattern.elimination, self._sweep
        sweep["elimination"] = (
            shared.substitute, shared.pattern.ctypes.data, shared.gather.handle,
            shared.whole.handle, shared.own.ctypes.data, stable,
        )  # fmt: skip
        self.take(steps, [], mass)

    def take(self, steps: np.ndarray, matrices: list[PETSc.Mat], mass: PETSc.Mat) -> int:
        """Take these `STEP`s, which use these matrices. Count those before a solver fails."""
        solver, sweep = self._solver, self._sweep
        sweep["done"], sweep["iterations"], sweep["mass"] = 0, 0, mass.handle
        if solver.doubted:
            sweep["round_off"] = 1e-14 * max(m.norm(PETSc.NormType.INFINITY) for m in matrices)
        code = self._loop(self._petsc.ctypes.data, sweep.ctypes.data, steps.ctypes.data, len(steps))
        self._work.krylov_iterations += int(sweep["iterations"])
        solver.spent += int(sweep["iterations"])
        if code == _NOT_TRUE:
            raise InputError(
                "petsc: with these ksp and pc options, the solver of a time step claims to "
                "converge, but its true residual does not fall. Remove or tighten them."
            )
        if code not in (0, _NOT_CONVERGED):
            raise PETSc.Error(code)
        return int(sweep["done"])
