"""Bound-constrained quasi-Newton minimisation by PETSc's TAO, on NumPy arrays."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.fem.linear.algebra import make_ksp, own_errors, vector
from femfg.runtime import parallel
from femfg.runtime.options import defaults

_Reason = PETSc.TAO.ConvergedReason
_OPTIONS = {
    "tao_type": "bqnls",
    # The preconditioner is the initial Hessian, and TAO must leave it as it is.
    "tao_bqnls_mat_lmvm_scale_type": "none",
    "tao_bqnls_mat_lmvm_hist_size": 30,
    "tao_gatol": 0,
    "tao_grtol": 0,
    "tao_bnk_as_tol": 1e-14,
    "tao_ls_max_funcs": 8,
}
_MOST_HALVINGS = 40
#: TAO's ways of ending short of the goal with a valid iterate.
_GAVE_UP = (_Reason.DIVERGED_MAXITS, _Reason.DIVERGED_LS_FAILURE, _Reason.DIVERGED_MAXFCN)

#: The value and gradient, or None where the function cannot be evaluated.
type Function = Callable[[Array], tuple[float, Array] | None]
#: Given x, g·H⁻¹g and the step −H⁻¹g over the free variables: whether to stop.
type Test = Callable[[Array, float, Array], bool]


def minimize(
    comm: parallel.Comm,
    function: Function,
    start: Array,
    bounds: tuple[Array, Array],
    precondition: Callable[[Array], Array],
    stop: Test,
    limit: int,
    halvings: int,
) -> Array:
    """The last iterate that `stop` was shown. `function` must be 0 at 0.

    `start` is halved until the function exists there, and up to `halvings` times until it falls.
    """
    taken = 0
    while (first := function(start)) is None or (first[0] > 0 and taken < halvings):
        taken += 1
        start = start / 2 if taken < _MOST_HALVINGS else 0 * start
    run = _Run(comm, function, start, first, bounds, precondition, stop)
    if run.accept(start):
        return start

    PETSc.garbage_cleanup(comm)  # In parallel, the last round's history is still there.
    sizes = len(start), comm.allreduce(len(start))
    like = PETSc.Mat().createPython((sizes, sizes), object(), comm=comm)
    like.setUp()
    x = vector(like, start / run.x_unit)
    tao = PETSc.TAO().create(comm)
    tao.setSolution(x)
    tao.setObjectiveGradient(run.objective, x.duplicate())
    tao.setVariableBounds(*(vector(like, bound / run.x_unit) for bound in bounds))
    with defaults(_OPTIONS | {"tao_max_it": limit}):
        tao.setFromOptions()
        if tao.getType() in ("bqnls", "bqnkls", "bqnktr", "bqnktl"):
            hessian = tao.getLMVMMat()
            hessian.setSizes(like.getSizes())
            hessian.setLMVMJ0KSP(make_ksp(like, "tao_initial_", {"ksp_type": "preonly"}, run))
        tao.setConvergenceTest(run.test)
        defined = False
        with suppress(_Undefined), own_errors():
            tao.solve()
            defined = True
    reason = tao.getConvergedReason()
    tao.destroy()  # Now, because its callbacks hold on to fields over all time.
    if defined and reason < 0 and reason not in _GAVE_UP:
        raise BreakdownError(Stop.NO_DESCENT, f"TAO stopped with reason {reason}")
    return run.iterate


class _Undefined(Exception):
    """The line search has left the domain of the function. That ends the run."""


class _Run:
    """TAO's callbacks. They work in units of the first step, as TAO's thresholds are absolute."""

    def __init__(
        self,
        comm: parallel.Comm,
        function: Function,
        start: Array,
        first: tuple[float, Array],
        bounds: tuple[Array, Array],
        precondition: Callable[[Array], Array],
        stop: Test,
    ) -> None:
        self._comm, self._function, self._bounds = comm, function, bounds
        self._precondition, self._stop = precondition, stop
        self._latest = start, *first
        self.x_unit = self._f_unit = 0.0

    def accept(self, x: Array) -> bool:
        self.iterate, self._gradient = x, self._evaluate(x)[1]
        gradient, (low, high) = self._gradient, self._bounds
        blocked = ((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0))
        free = np.where(blocked, 0.0, gradient)
        direction = np.where(blocked, 0.0, -self._precondition(free))
        decrement = abs(parallel.dot(self._comm, free, direction))
        if not np.isfinite(decrement):
            raise BreakdownError(Stop.NOT_FINITE, "the gradient of the misfit is not finite")
        if not self.x_unit and decrement:
            # A power of two, so that an iterate on a bound stays exactly on it.
            self.x_unit = 2.0 ** round(math.log2(parallel.largest(self._comm, np.abs(direction))))
            self._f_unit = decrement
        return self._stop(x, decrement, direction) or not decrement

    def objective(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        value, slope = self._evaluate(self.x_unit * x.array_r)
        gradient.array_w[:] = slope * (self.x_unit / self._f_unit)
        return value / self._f_unit

    def test(self, tao: PETSc.TAO) -> None:
        iteration = tao.getIterationNumber()
        if iteration == 0:
            return
        if self.accept(self.x_unit * tao.getSolution().array_r):
            tao.setConvergedReason(_Reason.CONVERGED_USER)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._precondition(x.array_r) * self._f_unit / self.x_unit**2

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        if parallel.anywhere(self._comm, x != self._latest[0]):
            result = self._function(x)
            if result is None:
                raise _Undefined
            self._latest = x, *result
        return self._latest[1:]
