"""Newton-Krylov for a crowd that jams, in SciPy: the baseline for queues.

Finite volumes on a square grid, implicit Euler, H = f(m)^2 p^2 / 2. Along an edge, agents move only
towards the lower u, with the mobility f^2 of the density ahead. The unknowns are u at the times
0 ... N-1 and m at 1 ... N.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, gmres, splu


class Room:
    """The cells where `inside` holds. Their other sides are walls, but where `exit` holds."""

    def __init__(self, lower, upper, h, inside, exit):
        X, Y = np.meshgrid(
            *[np.arange(a - h / 2, b + h, h) for a, b in zip(lower, upper, strict=False)],
            indexing="ij",
        )
        mask = inside(X, Y)
        self.h, self.n, self.x, self.y = h, mask.sum(), X[mask], Y[mask]
        index = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
        i, j = np.transpose(
            [
                (index[a, b], index[c, d])
                for a, b in zip(*np.nonzero(mask), strict=False)
                for c, d in ((a + 1, b), (a - 1, b), (a, b + 1), (a, b - 1))
                if mask[c, d] or exit(X[c, d], Y[c, d])
            ]
        )

        def pick(cells):
            return sp.csr_array(
                (1.0 * (cells >= 0), (np.arange(len(i)), cells.clip(0))), shape=(len(i), self.n)
            )

        self.behind, self.ahead = pick(i), pick(np.where(j < 0, i, j))
        self.slope = (pick(i) - pick(j)) / h
        self.laplacian = self.behind.T @ self.slope / h


class Game:
    def __init__(self, room, speed, b, m0, uT, horizon, steps):
        self.n, self.steps, self.dt = room.n, steps, horizon / steps
        self.speed, self.b, self.m0, self.uT, self.krylov = speed, b, m0, uT, 0
        self.S, self.ahead, self.D, self.L = (
            sp.kron(sp.eye(steps), a, format="csr")
            for a in (room.behind, room.ahead, room.slope, room.laplacian)
        )
        self.back = (
            sp.kron(sp.eye(steps) - sp.eye(steps, k=1), sp.eye(room.n), format="csr") / self.dt
        )

    def residual(self, u, m, eps):
        p, mobility = np.maximum(self.D @ u, 0), self.speed(self.ahead @ m) ** 2
        hjb = self.back @ u + eps * (self.L @ u) + self.S.T @ (mobility * p * p / 2) - self.b
        fokker_planck = (
            self.back.T @ m + eps * (self.L @ m) + self.D.T @ (self.S @ m * mobility * p)
        )
        hjb[-self.n :] -= self.uT / self.dt
        fokker_planck[: self.n] -= self.m0 / self.dt
        return np.array([hjb, fokker_planck])

    def sweeper(self, matrix, order):
        """The inverse of a matrix that is bidiagonal in time."""
        n, matrix = self.n, matrix.tocsr()
        factors = [
            splu(matrix[k * n : (k + 1) * n, k * n : (k + 1) * n].tocsc(), "MMD_AT_PLUS_A")
            for k in range(self.steps)
        ]

        def sweep(load):
            out, last = np.empty((self.steps, n)), 0
            for k in range(self.steps)[::order]:
                last = out[k] = factors[k].solve(load[k * n : (k + 1) * n] + last / self.dt)
            return out.ravel()

        return sweep

    def linear_solve(self, u, m, eps, load):
        """[[A, B], [C, E]] (du, dm) = load, by GMRES on dm alone."""
        p, ahead, here, diag = np.maximum(self.D @ u, 0), self.ahead @ m, self.S @ m, sp.diags_array
        mobility = self.speed(ahead) ** 2
        slope = (self.speed(ahead + 1e-6) ** 2 - self.speed(ahead - 1e-6) ** 2) / 2e-6
        A = self.back + eps * self.L + self.S.T @ diag(mobility * p) @ self.D
        B = self.S.T @ diag(slope * p * p / 2) @ self.ahead
        C = self.D.T @ diag(here * mobility * (p > 0)) @ self.D
        E = A.T + self.D.T @ diag(here * slope * p) @ self.ahead
        backward, forward = self.sweeper(A, -1), self.sweeper(E, 1)

        def schur(dm):
            self.krylov += 1
            return dm - forward(C @ backward(B @ dm))

        dm, _ = gmres(
            LinearOperator(A.shape, schur, dtype=float),
            forward(load[1] - C @ backward(load[0])),
            rtol=1e-2,
            restart=150,
            maxiter=1,
        )
        return backward(load[0] - B @ dm), dm

    def newton(self, u, m, eps, tolerance):
        def size(r):
            return np.sqrt(np.mean(r * r))

        r = self.residual(u, m, eps)
        for iteration in range(25):
            if size(r) < tolerance:
                return u, m, iteration
            du, dm = self.linear_solve(u, m, eps, -r)
            for t in 0.5 ** np.arange(7):
                trial = u + t * du, np.maximum(m + t * dm, 0)
                if size(new := self.residual(*trial, eps)) < size(r) * (3 if iteration == 0 else 1):
                    break
            else:
                break
            (u, m), r = trial, new
        raise RuntimeError(f"no convergence at eps = {eps}")

    def solve(self, eps):
        """Continuation in the diffusion, from 1."""
        u, total, now = np.tile(self.uT, self.steps), 0, 1.0
        m = self.sweeper(self.back.T + now * self.L, 1)(
            np.r_[self.m0 / self.dt, np.zeros(len(u) - self.n)]
        )
        while True:
            u, m, iterations = self.newton(u, m, now, 1e-6 if now == eps else 1e-3)
            total += iterations
            if now == eps:
                return u.reshape(self.steps, -1), m.reshape(self.steps, -1), total
            now = max(eps, 0.4 * now)
