"""Each example of the gallery against its answer, which comes from code that shares nothing with
femfg.
"""

import numpy as np
import pytest

import femfg
from benchmarks.gallery import EXAMPLES, GAMES, errors, run
from tests.support import warned


@pytest.mark.parametrize("name", GAMES)
def test_a_standard_game_has_its_answer(name):
    for label, error, allowed in errors(name):
        assert error < allowed, label
    assert (
        run(name).summary["mass_error"] < 1e-9 and abs(run(name).summary["exploitability"]) < 1e-7
    )


def test_the_price_of_anarchy_is_that_of_riccatis_equations():
    planned = run("linear_quadratic", ("game.cooperative=true",)).summary
    assert planned["price_of_anarchy"] == pytest.approx(3.5146179 / 3.3586708, rel=1e-4)
    assert planned["exploitability"] > 0.01


@pytest.mark.parametrize("name", ["linear_quadratic", "planning", "huggett"])
def test_a_start_from_a_nearby_game_halves_the_iterations(name, tmp_path):
    case, key = (
        femfg.read_case(EXAMPLES / name / "case.toml"),
        "discount" if name == "huggett" else "diffusion",
    )
    game, start = case.game.replace(**{key: 1.01 * getattr(case.game, key)}), run(name)
    if name == "planning":
        start.save(start := tmp_path)
    solver = femfg.Solver(start=start, estimate_error=False)
    warm = femfg.solve(game, case.space, case.time, solver=solver).summary
    assert 2 * warm["iterations"] <= run(name).summary["iterations"]


def test_a_start_chooses_among_equilibria_and_a_kernel_that_attracts_is_named():
    case = femfg.read_case(EXAMPLES / "kuramoto" / "case.toml")
    x, solver = (
        np.linspace(0, 2 * np.pi, 64, endpoint=False),
        case.solver.replace(estimate_error=False),
    )
    for phase in (1.0, 4.0):
        start = {"density": f"1 + 0.8*cos(x - {phase})", "value": "0"}
        solution = femfg.solve(case.game, case.space, case.time, solver=solver.replace(start=start))
        assert np.angle(solution.sample("density", x) @ np.exp(1j * (x - phase))) == pytest.approx(
            0, abs=1e-2
        )
    assert warned(solution, "may not be unique") and not run("looking_ahead").summary["warnings"]
    assert not run("epidemic").summary["warnings"]


def test_agents_who_pile_up_on_a_wall_are_no_reason_to_refine():
    case = femfg.read_case(EXAMPLES / "huggett" / "case.toml", ["space.cells=[1000]"])
    solution = femfg.solve(case.game, case.space, case.time, solver=case.solver)
    assert warned(solution, "pile up") and not warned(solution, "-fold")
