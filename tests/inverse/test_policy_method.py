import numpy as np
import pytest

import femfg
from benchmarks.games import example, invert, reference, solve, table
from femfg import Data, Inverse, Samples
from tests.support import GAME, MESHES, SMALL, grid, relative, warned

KINDS = {
    "value": Data(kind="value"),
    "exact rate": Data(kind="terminal_rate"),
    "quotient": Data(kind="terminal_rate", interval=0.01),
}


@pytest.mark.parametrize(
    ("name", "overrides", "bound"),
    [
        ("paper1d", [], 1e-2),
        ("paper1d", ["space.cells=[100]", "time.steps=400"], 1e-3),
        ("hills2d", [], 2e-3),
    ],
)
def test_the_obstacle_is_recovered_from_independent_data(name, overrides, bound):
    case = reference(name, *overrides)
    solution = femfg.invert(case.game.replace(obstacle=None), case.space, case.time, case.data)
    points, truth = table(name, "obstacle")
    error = relative(solution.sample("obstacle", points), truth)
    assert error < bound
    assert error / 5 < solution.summary["discretization_error"] < 5 * error
    assert solution.summary["regularization"] == 0 and not solution.summary["warnings"]


def test_the_papers_resolution_is_flagged_on_independent_data():
    solution = invert(reference("paper1d", "space.degree=1", "time.scheme=euler"))
    error = solution.summary["obstacle_error"]
    assert error > 3 and error / 5 < solution.summary["discretization_error"] < 5 * error
    assert warned(solution, 'time.scheme = "second-order"')


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["paper1d", "paper2d"])
def test_the_papers_cases_are_recovered_from_same_grid_data(name, kind):
    summary = invert(example(name), KINDS[kind]).summary
    assert summary["obstacle_error"] < 1e-6 and summary["iterations"] <= 20
    assert summary["synthetic_data"] and "same grid" in summary["notes"][0]
    if kind != "value":  # The closed form takes one Fokker–Planck and one HJB sweep.
        assert summary["pde_solves"] == 2 * summary["iterations"]
    else:  # Once the curvature is known, one trial step of two sweeps is enough.
        assert summary["pde_solves"] < 6 * summary["iterations"]


def test_same_grid_data_survive_a_trip_through_samples():
    case, points = example("paper1d"), grid(50)
    data = Data(kind="value", values=Samples(points, solve(case).sample("value", points)))
    assert invert(case, data, estimate_error=False).summary["obstacle_error"] < 1e-6


@pytest.mark.parametrize("bounds", [{}, {"lower": 0.0, "upper": 0.25}])
def test_sweeps_do_not_grow_with_the_mesh(bounds):
    coarse, fine = (invert(example("paper1d", f"space.cells=[{n}]"), **bounds) for n in (50, 800))
    assert 1 / 1.5 < fine.summary["pde_solves"] / coarse.summary["pde_solves"] < 1.5
    if bounds:
        nodal = fine.function("obstacle").x.array
        assert (nodal.min(), nodal.max()) == (0.0, 0.25)


@pytest.mark.parametrize("kind", ["exact rate", "quotient"])
def test_bounds_on_rate_data_go_through_tao(kind):
    case, points = example("paper1d"), grid(50)
    found = invert(case, KINDS[kind], upper=0.2).sample("obstacle", points)
    assert found.max() == pytest.approx(0.2, abs=1e-14)
    assert relative(found, np.minimum(solve(case).sample("obstacle", points), 0.2)) < 0.1


def test_any_mix_of_exact_data_is_consistent():
    data = [
        Data(kind="value", time=0.13),
        Data(kind="terminal_rate"),
        Data(kind="terminal_rate", interval=0.1),
    ]
    assert femfg.invert(GAME, *SMALL, data).summary["obstacle_error"] < 1e-6


def test_the_exact_rate_of_an_independent_solver_is_inverted():
    points, values = table("hills2d", "terminal_rate")
    data = Data(kind="terminal_rate", values=Samples(points, values))
    assert invert(reference("hills2d"), data, estimate_error=False).summary["obstacle_error"] < 5e-3


@pytest.mark.parametrize("mesh", ["torus", "torus_graded"])
def test_unstructured_meshes_do_as_well_as_the_box(mesh):
    box = invert(reference("hills2d", "time.steps=24"), estimate_error=False).summary
    found = invert(reference("hills2d", "time.steps=24", f"space.mesh={MESHES / mesh}.msh")).summary
    assert found["obstacle_error"] < 1e-2 and found["pde_solves"] < 1.5 * box["pde_solves"]
    assert 1 / 5 < found["discretization_error"] / found["obstacle_error"] < 5


def test_a_long_horizon_is_no_harder():
    summary = invert(example("paper1d", "time.horizon=10", "time.steps=1000")).summary
    assert summary["obstacle_error"] < 1e-5 and summary["iterations"] <= 20


def test_the_true_obstacle_has_no_effect_on_the_answer():
    case, quick = reference("paper1d"), Inverse(estimate_error=False)
    first, second = (
        femfg.invert(
            case.game.replace(obstacle=truth), case.space, case.time, case.data, inverse=quick
        )
        for truth in (case.game.obstacle, "7")
    )
    assert relative(first.sample("obstacle", grid(50)), second.sample("obstacle", grid(50))) < 1e-9
    assert second.summary["obstacle_error"] > 0.9


def test_a_policy_that_cannot_change_does_not_fake_convergence():
    solution = femfg.invert(GAME.replace(hamiltonian="px"), *SMALL, Data(kind="value", time=0.45))
    assert solution.summary["obstacle_error"] < 1e-4


def test_a_terminal_cost_with_a_slope_at_the_walls_leaves_no_trace_in_the_obstacle():
    game, time = GAME.replace(terminal_cost="abs(x - 0.3)"), femfg.Time(horizon=0.5, steps=40)
    fine = femfg.solve(game, femfg.Space(cells=100, periodic=False), time.replace(steps=400))
    data = femfg.Data(kind="value", values=fine.function("value"))
    found = femfg.invert(game, femfg.Space(cells=60, periodic=False), time, data)
    assert found.summary["obstacle_error"] < 0.005
