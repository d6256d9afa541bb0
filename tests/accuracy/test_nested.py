"""A queue on a fine mesh starts from a coarser one, and ends where a cold start does."""

import pytest

import femfg
from femfg import Boundary, Game, InputError, Solver, Space, Time
from femfg.accuracy import nested
from tests.support import relative

EXIT = Boundary(kind="exit", where="x > 5.99 and abs(y - 1.5) < 0.5")
QUEUE = Game(speed="1.2*(1 - m/5)", initial_density="x < 3", mass=25, boundary=EXIT)
SPACES = {
    "box": Space(cells=(24, 12), size=(6, 3), periodic=False),
    "polygon": Space(polygon="POLYGON ((0 0, 6 0, 6 3, 0 3, 0 0))", cell_size=0.25),
}


def solve(space):
    return femfg.solve(
        QUEUE, space, Time(horizon=24, steps=16), solver=Solver(estimate_error=False)
    )


@pytest.mark.parametrize("space", SPACES)
def test_a_start_from_a_coarser_mesh_saves_iterations_and_changes_no_answer(space, monkeypatch):
    cold = solve(SPACES[space])
    monkeypatch.setattr(nested, "_FEWEST", 200)
    warm, points = solve(SPACES[space]), [[4.0, 1.0], [5.5, 1.5]]
    assert warm.summary["iterations"] < 0.7 * cold.summary["iterations"]
    for field in ("value", "density"):
        assert relative(warm.sample(field, points, 6), cold.sample(field, points, 6)) < 1e-6


def test_a_coarser_mesh_that_cannot_state_the_game_leaves_the_cold_start(monkeypatch):
    def refuse(problem):
        raise InputError("a door lies between two nodes")

    monkeypatch.setattr(nested, "_FEWEST", 200)
    monkeypatch.setattr(nested, "coarser_mesh", refuse)
    summary = solve(SPACES["box"]).summary
    assert summary["converged"] and "method" not in summary["history"][0]
