import numpy as np
import pytest

import femfg
from benchmarks.games import example, invert, random_game, solve
from femfg import Data, InputError, Solver, Space, Time
from tests.support import GAME, MESHES, SMALL, grid, relative, warned

EULER = Time(horizon=1, steps=30, scheme="euler")


@pytest.mark.parametrize("diffusion", [0.1, 0.05, 0.02])
def test_small_diffusion_converges_with_default_settings(diffusion):
    case = example("paper1d", "space.cells=[400]", f"game.diffusion={diffusion}")
    assert solve(case).summary["mass_error"] < 1e-8
    assert invert(case).summary["obstacle_error"] < 1e-4


@pytest.mark.parametrize("diffusion", [0.1, 0.15, 0.2])
def test_the_plain_iteration_is_not_rescued_and_keeps_its_last_iterate(diffusion):
    case = example("paper1d", f"game.diffusion={diffusion}", "solver.acceleration=none")
    with pytest.raises(femfg.NotConvergedError) as caught:
        solve(case)
    last = caught.value.solution
    assert not last.summary["converged"] and "solver.acceleration" in str(caught.value)
    changes = [record["change"] for record in last.summary["history"]]
    assert last.summary["stop"] == "diverged" and max(changes[:-1]) < 1e3 * min(changes)
    assert np.abs(last.sample("value", grid(5))).max() < 100
    assert last.summary["min_density"] > -0.1 and last.summary["mass_error"] < 1e-3


def test_an_easy_case_meets_no_continuation():
    history = solve(example("paper1d")).summary["history"]
    assert len(history) <= 15 and {record["diffusion"] for record in history} == {0.3}


@pytest.mark.parametrize("seed", range(8))
def test_random_monotone_games_converge_both_ways(seed):
    assert femfg.invert(*random_game(seed), Data(kind="value")).summary["obstacle_error"] < 1e-4


@pytest.mark.parametrize(
    "space",
    [{"cells": 40}, {"cells": (16, 16)}, {"mesh": MESHES / "plaza.msh"}, {"cells": (6, 6, 6)}],
    ids=["1D", "2D", "plaza", "3D"],
)
def test_upwinding_keeps_a_rough_density_non_negative(space):
    flat = space.get("cells") == 40
    game = GAME.replace(
        diffusion=0.001,
        coupling="0.05*m",
        initial_density="abs(x-0.5) < 0.2",
        obstacle="sin(2*pi*x)" if flat else "sin(2*pi*(x+y)) + 0.3*cos(2*pi*y)",
    )
    solution = femfg.solve(game, Space(**space, degree=1, stabilization="upwind"), EULER)
    speed = np.linalg.norm(solution.grid(0.9)["velocity"], axis=1).max()
    assert speed * (1 / 40) / (2 * game.diffusion) > 10  # Péclet, on the finest of these meshes.
    assert solution.summary["min_density"] > -1e-13
    assert solution.summary["mass_error"] < 1e-10


@pytest.mark.parametrize("dimension", [1, 2])
def test_upwinding_converges_under_refinement(dimension):
    obstacle = GAME.obstacle if dimension == 1 else "sin(2*pi*(x+y)) + 0.3*cos(2*pi*y)"
    game, points = (
        GAME.replace(diffusion=0.05, coupling="0.3*m", obstacle=obstacle),
        grid(*[8] * dimension),
    )
    time, loose = Time(horizon=0.2, steps=24), Solver(tolerance=1e-5)
    exact = femfg.solve(game, Space(cells=(24,) * dimension), time, solver=loose).sample(
        "value", points
    )
    errors = []
    for n in (16, 32, 64):
        space = Space(cells=(n,) * dimension, degree=1, stabilization="upwind")
        solution = femfg.solve(game, space, time.replace(steps=n, scheme="euler"), solver=loose)
        errors.append(relative(solution.sample("value", points), exact))
    assert errors[1] < 0.65 * errors[0] and errors[2] < 0.65 * errors[1]


def test_a_negative_density_is_reported_and_not_clipped():
    game = GAME.replace(diffusion=0.02, coupling="0.05*m", initial_density="abs(x-0.5) < 0.2")
    solution = femfg.solve(game, Space(cells=12, degree=1), EULER)
    assert solution.summary["min_density"] < -0.01 and solution.summary["mass_error"] < 1e-8
    assert warned(solution, "Refine space.cells")


def test_rough_data_converge_under_refinement_without_ringing():
    game = GAME.replace(
        initial_density="max(0, 1 - abs(x-0.3)/0.15)",
        terminal_cost="abs(x-0.5)",
        obstacle="where(abs(x-0.6) < 0.15, 1, 0)",
    )
    points = np.random.default_rng(0).random(200)
    coarse, fine = (
        femfg.solve(game, Space(cells=n), Time(horizon=0.5, steps=n)) for n in (61, 183)
    )
    for field in ("value", "density"):
        assert relative(coarse.sample(field, points, 0.25), fine.sample(field, points, 0.25)) < 5e-3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"hamiltonian": "p^4 - p^2"}, "not convex"),
        ({"hamiltonian": "p^2/2 + 0.5*px", "max_speed": 2}, "isotropic"),
        ({"initial_density": "sin(2*pi*x) + 0.5"}, "cannot be negative"),
        ({"initial_density": 0}, "no mass"),
        ({"obstacle": "1/(x-0.5)"}, r"obstacle: the value at \(0.5\) is not finite"),
        ({"obstacle": lambda x: np.sin(x[0])}, "use ufl.sin"),
    ],
)
def test_impossible_games_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        femfg.solve(GAME.replace(**terms), *SMALL)


@pytest.mark.parametrize(
    ("terms", "message"),
    [({"coupling": "-0.3*m"}, "may not be unique"), ({"terminal_cost": "x"}, "jumps by 1 across")],
)
def test_doubtful_games_run_with_a_warning(terms, message):
    assert warned(femfg.solve(GAME.replace(**terms), *SMALL), message)
    assert not femfg.solve(GAME, *SMALL).summary["warnings"]


def test_a_coupling_that_is_not_finite_ends_in_a_clear_failure():
    with pytest.raises(femfg.NotConvergedError, match=r"Check that game\.coupling"):
        femfg.solve(GAME.replace(coupling="log(m - 5)"), *SMALL)


@pytest.mark.parametrize("cells", [(3000, 3000, 3), (10**6,) * 3])
def test_a_problem_that_cannot_fit_is_refused(cells):
    with pytest.raises(InputError, match=r"GB of memory|the limit is"):
        femfg.solve(GAME, Space(cells=cells), Time(horizon=1, steps=1000))


def test_a_fractional_coupling_survives_an_undershooting_density():
    game = GAME.replace(coupling="m^1.5", initial_density="abs(x-0.5) < 0.2")
    assert femfg.solve(game, *SMALL).summary["min_density"] < 0
