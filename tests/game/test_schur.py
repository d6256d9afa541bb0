"""Without diffusion, the work of a linear solve does not grow with the cells."""

import numpy as np

import femfg
from femfg import Game, Solver, Space, Time

BARS = Game(
    diffusion=0, coupling="0.3*log(m)", obstacle="0.3*(abs(x - 0.5) < 0.13 and y < 0.6)",
    initial_density="exp(-3*x - y)", terminal_cost="log(m) - 2*x",
)  # fmt: skip


def solve_bars(cells):
    space = Space(cells=(cells, cells), periodic=False, degree=1, stabilization="upwind")
    time = Time(horizon=1, steps=8, scheme="euler")
    return femfg.solve(BARS, space, time, solver=Solver(estimate_error=False))


def test_half_the_cell_takes_hardly_more_sweeps(monkeypatch):
    coarse, fine = map(solve_bars, (16, 32))
    assert fine.summary["pde_solves"] < 1.5 * coarse.summary["pde_solves"]
    monkeypatch.setattr("femfg.game.schur.is_elliptic", lambda *_: False)
    plain, points = solve_bars(32), np.random.default_rng(0).random((20, 2))
    assert plain.summary["pde_solves"] > 2 * fine.summary["pde_solves"]
    np.testing.assert_allclose(*(s.sample("density", points) for s in (plain, fine)), rtol=1e-6)
