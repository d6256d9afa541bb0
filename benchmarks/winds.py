"""Games without diffusion on a polygon's mesh, against Riccati's equation.

With H = p·Sp/2 − Wx·p and b = x·Qx/2, u is x·Px/2, where −P′ + PSP − WᵀP − PW = Q and P(T) = 0.
"""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import femfg
from benchmarks.games import Rows

ROOM = "POLYGON ((-2 -1.6, 1.7 -2, 2.2 1.5, 0 2.3, -2.1 1.4, -2 -1.6))"
_COST = np.diag([1.0, 3.0])
#: H, with its S and its W.
WINDS = {
    "no wind": ("p^2/2", np.eye(2), np.zeros((2, 2))),
    "a wind that turns": ("p^2/2 + y*px - x*py", np.eye(2), np.array([[0.0, -1], [1, 0]])),
    "the same, and a cross term": (
        "(px^2 + px*py + py^2)/2 + y*px - x*py",
        np.array([[1, 0.5], [0.5, 1]]),
        np.array([[0.0, -1], [1, 0]]),
    ),
}


def error(name: str, cell: float) -> float:
    """That of u(·, 0) within the unit circle, from where nobody reaches a wall."""
    hamiltonian, S, W = WINDS[name]
    game = femfg.Game(
        diffusion=0, hamiltonian=hamiltonian, coupling=0, obstacle="(x^2 + 3*y^2)/2",
        initial_density="exp(-4*(x^2 + y^2))", terminal_cost=0,
    )  # fmt: skip
    space = femfg.Space(polygon=ROOM, cell_size=cell, degree=1, stabilization="upwind")
    solution = femfg.solve(
        game, space, femfg.Time(horizon=1, steps=round(2 / cell), scheme="euler")
    )

    def growth(time: float, flat: np.ndarray) -> np.ndarray:
        P = flat.reshape(2, 2)
        return (_COST - P @ S @ P + W.T @ P + P @ W).ravel()

    P = solve_ivp(growth, (0, 1), np.zeros(4), rtol=1e-9, atol=1e-12).y[:, -1].reshape(2, 2)
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (500, 2))
    exact = np.einsum("ni,ij,nj->n", points, P, points) / 2
    return float(
        np.linalg.norm(solution.sample("value", points, 0) - exact) / np.linalg.norm(exact)
    )


def winds(folder: Path) -> Rows:
    """The relative error of u(·, 0), as the cells and the steps are halved together."""
    for name in WINDS:
        yield {"H": name} | {f"{cell:g}": error(name, cell) for cell in (0.2, 0.1, 0.05, 0.025)}


BENCHMARKS = (winds,)
