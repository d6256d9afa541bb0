"""Walkers under a speed law without diffusion, in SciPy: the baseline for H = f(m)|p|.

Finite volumes on a square grid, implicit Euler, Newton-Krylov with continuation in the diffusion.
The speed along an edge is the demand of the cell behind times the supply of the cell ahead, and an
exit is a face with full supply.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import LinearOperator, gmres

from benchmarks.newton_baseline import Game

#: The rounding of |p|, and that of the supply at the jam.
_ROUND, _FLOOR = 0.1, 0.01
diag = sp.diags_array


class Walkers(Game):
    def __init__(self, room, law, m0, horizon, steps):
        grid = np.linspace(0, 8, 8001)
        self.critical, self.capacity = grid[(grid * law(grid)).argmax()], (grid * law(grid)).max()
        exits = room.slope @ np.ones(room.n) > 0
        doors, edges = np.flatnonzero(room.behind.T @ exits), room.behind.T @ room.ahead > 0
        walk = room.h * (1 + dijkstra(edges, indices=doors, min_only=True, unweighted=True))
        super().__init__(room, law, 1.0, m0, walk / law(0.0), horizon, steps)
        self.inner = np.tile(~exits, steps)
        self.L = self.S.T @ diag(self.inner / room.h) @ self.D  # Nobody diffuses through an exit.

    def demand(self, m):
        free = np.minimum(m, self.critical)
        return self.speed(free) * self.critical / np.maximum(m, self.critical)

    def supply(self, m):
        dense = np.maximum(m, self.critical)
        share = dense * self.speed(dense) / self.capacity
        return np.where(self.inner, (share + np.sqrt(share**2 + 4 * _FLOOR**2)) / 2, 1.0)

    def parts(self, u, m):
        p, s = np.maximum(self.D @ u, 0), self.demand(self.S @ m) * self.supply(self.ahead @ m)
        return p, s, np.sqrt(self.S.T @ (s * p) ** 2 + _ROUND**2)

    def residual(self, u, m, eps):
        p, s, norm = self.parts(u, m)
        hjb = self.back @ u + eps * (self.L @ u) + norm - _ROUND - self.b
        flow = self.D.T @ (self.S @ (m / norm) * s * s * p)
        fokker_planck = self.back.T @ m + eps * (self.L @ m) + flow
        hjb[-self.n :] -= self.uT / self.dt
        fokker_planck[: self.n] -= self.m0 / self.dt
        return np.array([hjb, fokker_planck])

    def linear_solve(self, u, m, eps, load):
        (p, s, norm), here, ahead = self.parts(u, m), self.S @ m, self.ahead @ m
        ds = diag(_slope(self.demand, here) * self.supply(ahead)) @ self.S
        ds += diag(self.demand(here) * _slope(self.supply, ahead)) @ self.ahead
        N = self.S @ norm
        by_u, B = self.S.T @ diag(s * s * p / N) @ self.D, self.S.T @ diag(s * p * p / N) @ ds
        A, turn = self.back + eps * self.L + by_u, by_u.T @ diag(m / norm)
        C = self.D.T @ diag(here * s * s * (p > 0) / N) @ self.D - turn @ by_u
        E = A.T + self.D.T @ diag(2 * here * s * p / N) @ ds - turn @ B
        backward, forward = self.sweeper(A, -1), self.sweeper(E, 1)
        schur = LinearOperator(A.shape, lambda dm: dm - forward(C @ backward(B @ dm)), dtype=float)
        rhs = forward(load[1] - C @ backward(load[0]))
        dm, _ = gmres(schur, rhs, rtol=1e-2, restart=150, maxiter=1)
        return backward(load[0] - B @ dm), dm

    def newton(self, u, m, eps, tolerance):
        """Steps are damped by their size in m, and must not raise the residual much."""
        size, r = np.linalg.norm, self.residual(u, m, eps)
        for _ in range(25):
            du, dm = self.linear_solve(u, m, eps, -r)
            if size(dm) < tolerance * size(m):
                return u + du, np.maximum(m + dm, 0)
            for t in min(1, 1.5 / np.abs(dm).max()) * 0.5 ** np.arange(6):
                trial = u + t * du, np.maximum(m + t * dm, 0)
                if size(new := self.residual(*trial, eps)) < 1.5 * size(r):
                    break
            else:
                return None
            (u, m), r = trial, new
        return None

    def solve(self):
        """The density at the steps, without diffusion. A stage that fails is halved."""
        now, ratio = 2.0, 0.4
        start = np.r_[self.m0 / self.dt, np.zeros(self.n * (self.steps - 1))]
        m = self.sweeper(self.back.T + now * self.L, 1)(start)
        state = self.newton(np.tile(self.uT, self.steps), m, now, 1e-2)
        while now:
            if not state or ratio > 0.97:
                raise RuntimeError(f"no convergence at eps = {now}")
            eps = now * ratio if now * ratio > 0.004 else 0.0
            if found := self.newton(*state, eps, 1e-2 if eps else 1e-5):
                state, now, ratio = found, eps, max(0.3, ratio**1.3)
            else:
                ratio **= 0.5
        return state[1].reshape(self.steps, -1)


def _slope(f, m):
    low, high = np.maximum(m - 1e-6, 0), m + 1e-6
    return (f(high) - f(low)) / (high - low)
