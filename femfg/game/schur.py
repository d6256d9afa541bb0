"""A preconditioner for the linearised game where there is next to no diffusion.

Sweeps see the crowd's answer to a short wave in u as larger the shorter the wave, so GMRES needs
ever more of them. With the matrices of all steps at once, the game is A y = B z, Aᵀ z + C y = g.
Upwinding makes B diagonal, and where F′ > 0, eliminating z leaves

    S = Aᵀ B⁻¹ A + C.

That is symmetric, positive definite, and elliptic in space and time, so multigrid solves it.
"""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.case.game import variables
from femfg.case.parameters import Values
from femfg.fem.linear import algebra
from femfg.fem.linear.space_time import over_steps
from femfg.game.coupled import CoupledSystem
from femfg.game.ends import TerminalSlopes
from femfg.game.fields import Fields
from femfg.runtime import parallel

#: ε is small if it is below so many times the system's `viscosity`: a fifth of |q|h.
_SMALL = 10
#: Each use reduces the error by this factor, or ends after so many cycles.
_OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_rtol": 2e-3,
    "ksp_max_it": 60,
    "pc_type": "gamg",
}


def is_elliptic(system: CoupledSystem, parameters: Values, raised: float | None = None) -> bool:
    """Whether it is one upwinded crowd in a closed room, with next to no ε and an F that uses m."""
    own = system.populations[0]
    others = system.parts[1:] or system.aggregates.free or system.grid.stationary
    return (
        system.calculus.lumped
        and not (others or own.congested or own.discounted or own.doors.exits)
        and "m" in variables(own.game, "coupling")
        and (raised or system.diffusion(parameters)) <= _SMALL * system.viscosity
    )


class SchurComplement:
    def __init__(self, system: CoupledSystem, fields: Fields, slopes: Array) -> None:
        """`slopes` are the diagonal of B at each step, times its length."""
        self._system, self._fields, self._slopes = system, fields, slopes.ravel()

    @classmethod
    def of(
        cls, system: CoupledSystem, fields: Fields, terminal: TerminalSlopes
    ) -> "SchurComplement | None":
        """None unless the game is of that kind, at these fields."""
        if not is_elliptic(system, fields.parameters, fields.raised):
            return None
        own, grid, point = system.populations[0], system.grid, system.points(fields)[0]
        ones, slopes = system.space.zeros() + 1, system.blank()
        for n, (u, m) in enumerate(zip(fields.value.stages, fields.density.stages, strict=True)):
            B = own.scheme.B.local_matrix(u, m, given=point.at(grid.stage_times[n]))
            slopes[n] = grid.dt[n] * system.space.product(B, ones)
        for _, columns, matrix in terminal.matrices:
            slopes[-1] += system.space.product(matrix, ones) * (("m", 0) in dict(columns))
        if parallel.anywhere(system.comm, ~((slopes > 0) & np.isfinite(slopes))):
            return None
        return cls(system, fields, slopes)

    def forward(self, residual: Array) -> Array:
        """About (1 + A⁻ᵀ C A⁻¹ B)⁻¹ times the stages of a density, as one vector."""
        A, _ = self._parts
        return A(self._solve(A(residual, transpose=True))) / self._slopes

    def backward(self, residual: Array) -> Array:
        """About (1 + A⁻¹ B A⁻ᵀ C)⁻¹ times those of its multiplier."""
        A, _ = self._parts
        return self._solve(A(A(residual) / self._slopes, transpose=True))

    @cached_property
    def _parts(self) -> tuple[algebra.Operator, PETSc.KSP]:
        """A, and the solver of S."""
        system, fields = self._system, self._fields
        (own,), grid, space = system.populations, system.grid, system.space
        point, steps, mass = own.point(fields), len(grid), system.calculus.local_mass
        at = list(zip(fields.value.stages, fields.density.stages, grid.stage_times, strict=True))
        generators, flows = (
            [
                (n, n, grid.dt[n] * kernel.local_matrix(u, m, given=point.at(time)))
                for n, (u, m, time) in enumerate(at)
            ]
            for kernel in (own.scheme.A, own.scheme.C)
        )
        generators += [(n, n, mass) for n in range(steps)]
        generators += [(n, n + 1, -mass) for n in range(steps - 1)]
        A = over_steps(space, steps, generators)
        scaled = A.duplicate(copy=True)
        scaled.diagonalScale(L=algebra.vector(A, 1 / self._slopes))
        matrix = A.transposeMatMult(scaled)
        matrix.axpy(
            1.0, over_steps(space, steps, flows), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return algebra.Operator(A), algebra.make_ksp(matrix, "schur_", _OPTIONS)

    def _solve(self, rhs: Array) -> Array:
        """It need not converge, as GMRES goes on from there."""
        A, ksp = self._parts
        algebra.solve(ksp, algebra.vector(A.matrix, rhs), x := A.matrix.createVecRight())
        return x.array_r.copy()
