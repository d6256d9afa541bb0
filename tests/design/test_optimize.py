"""A design finds the minimum that is known, or says that there is none."""

import numpy as np
import pytest

import femfg
from benchmarks import designs
from femfg import Game, NotConvergedError, Parameter
from femfg.cli.main import main
from tests.design.games import BASE, LINE, SHORT
from tests.support import warned

QUICK = femfg.Solver(estimate_error=False)


def optimize(cost, parameter=None, solver=QUICK, **keys):
    keys |= {"parameters": {"c": parameter or Parameter(guess=0.4)}, "aggregates": {"cost": cost}}
    return femfg.optimize(Game(**BASE | keys), LINE, SHORT, "cost", solver=solver)


def test_a_toll_gives_the_planners_density():
    untolled, *tolled = designs.toll(None, cells=12)
    assert untolled["density off by"] > 0.1
    assert [row["density off by"] < 0.01 for row in tolled] == [True, True]


@pytest.mark.parametrize(
    ("parameter", "best"),
    [(Parameter(guess=0), -30), (Parameter(guess=1e-4), -30), (Parameter(guess=5, lower=-2), -2)],
)
def test_a_minimum_is_found_from_afar_and_on_a_bound(parameter, best):
    found = optimize("(c + 30)^2*m", parameter)
    assert found.summary["parameters"]["c"]["value"] == pytest.approx(best, rel=1e-4)
    assert found.summary["objective"]["value"] == pytest.approx((best + 30) ** 2 / 2, abs=1e-4)
    assert not found.summary["warnings"]


def test_a_trial_that_cannot_be_solved_is_a_rejected_step():
    found = optimize("(c - 0.32)^2*m", diffusion="(c - 0.3)*(5 + sin(2*pi*x))")
    assert found.summary["parameters"]["c"]["value"] == pytest.approx(0.32, rel=1e-3)


def test_an_objective_that_falls_without_end_is_named():
    with pytest.raises(NotConvergedError, match="cost has no minimum: it keeps falling as c"):
        optimize("-c*m")


def test_so_is_one_that_falls_until_the_game_ends():
    with pytest.raises(NotConvergedError, match=r"may have no minimum.*Bound c"):
        optimize("c*m", initial_density="c - 0.2 + 0.1*cos(2*pi*x)")


def test_and_one_that_levels_off():
    assert warned(optimize("exp(-10*c)*m"), "no strict minimum")


def test_the_command_resumes_and_keeps_the_crowd_before(tmp_path):
    (tmp_path / "case.toml").write_text("""
        space.cells = [10]
        time = { horizon = 0.5, steps = 10 }
        parameters.g = { of = "space", guess = 0 }
        aggregates.cost = "(m - 1)^2 + 0.01*g^2"
        [game]
        diffusion = 0.2
        coupling = "m"
        obstacle = "sin(2*pi*x) + g"
        initial_density = 1
        terminal_cost = 0
    """)
    words = "optimize", tmp_path / "case.toml", "--minimize", "cost", "-o", tmp_path / "out"
    assert main([*map(str, words), "--set", "solver.max_iterations=2"]) == 3
    assert main([*map(str, words), "--resume"]) == 0
    found, x = femfg.load(tmp_path / "out"), np.linspace(0, 1, 20)
    goal = found.summary["objective"]
    assert goal["name"] == "cost" and goal["value"] < 0.5 * goal["start"]
    assert found.summary["history"][2]["objective"] < found.summary["history"][1]["objective"]
    before, after = (np.ptp(found.sample(name, x, 0.5)) for name in ("density_at_guess", "density"))
    assert after < 0.6 * before
    assert "The design" in (tmp_path / "out" / "report.html").read_text()
    assert (tmp_path / "out" / "design.png").exists()
