"""A run that cannot converge gives up long before its limit, and names the likely cause."""

import numpy as np
import pytest

import femfg
from femfg import Game, Solver, Space, Time
from tests.support import GAME, SMALL

LIMIT = 5000
EMPTY = Game(
    diffusion=0.1,
    coupling="log(m)",
    initial_density="max(0, 1 - ((x - 0.5)/0.2)^2)^2",
    terminal_cost=0,
    obstacle="sin(2*pi*x)",
)
STEEP = GAME.replace(diffusion=1e-3, obstacle="100*sin(2*pi*x + 0.3)")


@pytest.mark.parametrize(
    ("case", "tolerance", "cause", "stop"),
    [
        (
            (EMPTY, Space(cells=40), Time(horizon=1, steps=50)),
            1e-8,
            "not finite at m = 0",
            "not_finite",
        ),
        ((STEEP, *SMALL), 1e-8, "mesh is too coarse for this ε", "diverged"),
        ((GAME, *SMALL), 1e-20, "as small as round-off allows", "round_off"),
    ],
    ids=["logarithm of zero", "coarse mesh", "tolerance below round-off"],
)
def test_a_hopeless_run_stops_early_and_says_why(case, tolerance, cause, stop):
    with pytest.raises(femfg.NotConvergedError, match=cause) as caught:
        femfg.solve(*case, solver=Solver(tolerance=tolerance, max_iterations=LIMIT))
    assert ("stalled" in str(caught.value)) == (stop == "round_off")
    assert caught.value.solution.summary["iterations"] < LIMIT / 10
    assert caught.value.solution.summary["stop"] == stop


def test_a_fit_whose_first_solve_fails_is_reported_like_any_other(tmp_path):
    readings = femfg.Samples(np.arange(40) / 40, np.sin(np.arange(40) / 6.4))
    data = femfg.Data(kind="value", values=readings, noise=0.01)
    with pytest.raises(femfg.NotConvergedError, match="not finite at m = 0") as caught:
        femfg.invert(EMPTY, Space(cells=40), Time(horizon=1, steps=50), data)
    caught.value.solution.save(tmp_path)
    assert (tmp_path / "report.html").exists()
    assert "took over" not in " ".join(caught.value.solution.summary["notes"])


def test_a_run_that_only_lacks_iterations_is_told_so():
    with pytest.raises(femfg.NotConvergedError, match=r"raise solver\.max_iterations") as caught:
        femfg.solve(GAME, *SMALL, solver=Solver(max_iterations=4))
    assert "stalled" not in str(caught.value)
    assert caught.value.solution.summary["stop"] == "iteration_limit"


def test_synthetic_data_stop_at_round_off(monkeypatch):
    """Over a long horizon, the unit of the policy is so small that round-off exceeds their goal."""
    from femfg.game.frozen import FrozenGame

    solves, solve = [], FrozenGame.fokker_planck
    monkeypatch.setattr(FrozenGame, "fokker_planck", lambda *it: solves.append(1) or solve(*it))
    time = Time(horizon=300, steps=3000, scheme="euler")
    found = femfg.invert(GAME, Space(cells=50, degree=1), time, femfg.Data(kind="value"))
    assert found.summary["obstacle_error"] < 1e-7
    assert len(solves) < 60
