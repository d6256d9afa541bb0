import numpy as np
import pytest

import femfg
from benchmarks.games import invert, noisy, reference, solve, table
from femfg import Data, InputError, Samples, Space, Time
from tests.support import GAME, MESHES, SMALL, grid, relative, warned

QUICK = ["inverse.estimate_error=false", "solver.tolerance=1e-6"]
HILLS = reference("hills2d", *QUICK, "space.cells=[12,12]", "space.degree=2", "time.steps=24")
LINE = reference("paper1d", *QUICK, "time.steps=60")
POINTS, VALUES = table("hills2d", "value_t0")


def error(case, data, **inverse):
    return invert(case, data, **inverse).summary["obstacle_error"]


@pytest.mark.parametrize(
    ("count", "level", "stated"), [(1920, 1e-3, True), (300, 1e-2, True), (300, 1e-3, False)]
)
def test_the_automatic_weight_is_near_the_best(count, level, stated):
    chosen = np.random.default_rng(0).permutation(len(VALUES))[:count]
    data = noisy(POINTS[chosen], VALUES[chosen], level, noise=level if stated else None)
    summary = invert(HILLS, data, penalty="h1").summary
    gamma = summary["regularization"]
    best = min(error(HILLS, data, regularization=gamma * factor) for factor in (0.03, 0.2, 5, 30))
    assert summary["obstacle_error"] < 1.5 * best
    assert summary["regularization_criterion"] == ("discrepancy" if stated else "cross-validation")
    assert summary["misfit"] == pytest.approx(level, rel=0.2) and not summary["warnings"]


def test_noise_that_is_not_stated_is_noticed():
    solution = invert(HILLS, noisy(POINTS, VALUES, 1e-3, noise=None))
    assert warned(solution, "looks noisy") and solution.summary["obstacle_error"] < 0.1


def test_noise_that_is_understated_is_reported_and_not_fitted():
    solution = invert(HILLS, noisy(POINTS, VALUES, 1e-3, noise=1e-5))
    assert (
        warned(solution, "well above the stated noise") and solution.summary["obstacle_error"] < 0.1
    )


def test_gaps_are_reported_and_bridged():
    values = np.where(np.random.default_rng(0).random(len(VALUES)) < 0.1, np.nan, VALUES)
    summary = invert(HILLS, Data(kind="value", values=Samples(POINTS, values))).summary
    assert (
        summary["data"][0]["missing"] == np.isnan(values).sum() and "missing" in summary["notes"][0]
    )
    assert summary["obstacle_error"] < 0.03


@pytest.mark.parametrize("layout", ["centred", "stretched", "coarse"])
def test_any_complete_grid_is_exact_data(layout):
    s = grid(24 if layout == "coarse" else 90)[:, 0]
    x = {"centred": s + 0.5 / 90, "stretched": s + 0.1 * np.sin(2 * np.pi * s), "coarse": s}[layout]
    time = Time(horizon=0.5, steps=60)
    data = Data(
        kind="value",
        values=Samples(x, femfg.solve(GAME, Space(cells=150, degree=4), time).sample("value", x)),
    )
    summary = femfg.invert(GAME, Space(cells=20), time, data).summary
    assert summary["regularization"] == 0 and summary["obstacle_error"] < 2e-3


def test_a_second_snapshot_lowers_the_error():
    errors = []
    for seed in range(5):
        first = noisy(*table("paper1d", "value_t0"), 0.01, seed)
        second = noisy(*table("paper1d", "value_t0.2"), 0.01, seed + 100, time=0.2)
        errors.append([error(LINE, first), error(LINE, [first, second])])
    one, two = np.median(errors, axis=0)
    assert two < one


def test_blocks_are_weighted_by_their_noise():
    good = noisy(*table("paper1d", "value_t0"), 1e-3)
    poor = noisy(*table("paper1d", "value_t0.2"), 0.3, time=0.2)
    assert error(LINE, [poor, good]) < 1.3 * error(LINE, good)


def test_sweeps_with_noise_and_active_bounds_do_not_grow_with_the_mesh():
    data, sweeps = noisy(*table("paper1d", "value_t0"), 1e-3), []
    for cells in (50, 800):
        case = reference("paper1d", *QUICK, f"space.cells=[{cells}]", "space.degree=1")
        solution = invert(case, data, lower=0.02, upper=0.22, regularization=1e-8)
        nodal = solution.function("obstacle").x.array
        assert (nodal.min(), nodal.max()) == (0.02, 0.22)
        sweeps.append(solution.summary["pde_solves"])
    assert sweeps[1] < 2 * sweeps[0]


@pytest.mark.parametrize("bounds", [{"lower": -0.5}, {"lower": -0.5, "upper": 0.8}])
def test_the_bounded_solution_is_that_of_a_dense_least_squares_solver(bounds):
    """With rate data and no coupling, the problem is min ½‖g₀ − b − g‖² + (γ/2)‖b′‖² exactly."""
    from scipy.optimize import lsq_linear

    game, x, gamma = GAME.replace(coupling=0, terminal_cost=0), grid(40)[:, 0], 1e-4
    data = noisy(x, -np.sin(2 * np.pi * x), 0.2, kind="terminal_rate")
    inverse = femfg.Inverse(regularization=gamma, estimate_error=False, **bounds)
    found = femfg.invert(game, Space(cells=40, degree=1), SMALL[1], data, inverse=inverse)
    slope = 40 * (np.roll(np.eye(40), 1, axis=1) - np.eye(40))
    matrix, rhs = (
        np.r_[np.eye(40), np.sqrt(gamma) * slope],
        np.r_[-data.values.values, np.zeros(40)],
    )
    expected = lsq_linear(matrix, rhs, (bounds["lower"], bounds.get("upper", np.inf)), "bvls").x
    assert relative(found.sample("obstacle", x), expected) < 1e-6


@pytest.mark.slow
def test_total_variation_keeps_the_edge_of_a_disc():
    disc = "game.obstacle=(x-0.4)^2 + (y-0.55)^2 < 0.2^2"
    fine = solve(
        reference("hills2d", *QUICK, disc, "time.steps=12", "space.cells=[36,36]", "space.degree=2")
    )
    data = noisy(grid(40, 40), fine.sample("value", grid(40, 40)), 1e-4)
    case = reference(
        "hills2d", *QUICK, disc, "time.steps=12", "space.cells=[30,30]", "space.degree=1"
    )
    smooth = min(error(case, data, regularization=gamma) for gamma in (3e-11, 2e-10, 1e-9, 6e-9))
    sharp = min(error(case, data, penalty="tv", regularization=gamma) for gamma in (1e-8, 1e-7))
    assert sharp < 0.9 * smooth


def test_too_few_readings_need_regularisation():
    with pytest.raises(InputError, match="3 readings cannot fix 24 unknowns"):
        femfg.invert(
            GAME,
            *SMALL,
            noisy(np.array([0.1, 0.4, 0.5]), np.ones(3), 0.1),
            inverse=femfg.Inverse(regularization=0),
        )


def test_sensors_that_mostly_lie_in_a_pillar_are_refused():
    data = Data(kind="value", values=Samples([[0.1, 0.1], [0.27, 0.3], [0.28, 0.3]], [1, 1, 1]))
    with pytest.raises(InputError, match=r"reading 1: the point \(0.27, 0.3\) lies in a hole"):
        femfg.invert(GAME, Space(mesh=MESHES / "plaza.msh", degree=1), SMALL[1], data)


@pytest.mark.parametrize(
    ("points", "bound"),
    [(np.arange(7) / 7 + 0.03, 0.2), (np.random.default_rng(0).random(10), 0.4)],
)
def test_a_few_exact_sensors_are_fitted_with_a_warning(points, bound):
    data = Data(
        kind="value", values=Samples(points, femfg.solve(GAME, *SMALL).sample("value", points))
    )
    solution = femfg.invert(GAME, *SMALL, data)
    assert solution.summary["obstacle_error"] < bound and warned(solution, "too few")


@pytest.mark.parametrize("seed", range(4))
def test_exact_sensors_in_clusters_converge(seed):
    points = np.random.default_rng(seed).random(20)
    values = femfg.solve(GAME, *SMALL).sample("value", points)
    summary = femfg.invert(GAME, *SMALL, Data(kind="value", values=Samples(points, values))).summary
    assert summary["obstacle_error"] < 0.01 and summary["iterations"] < 80


def test_a_tiny_weight_does_not_break_the_factorisation():
    case = reference("hills2d", "space.cells=[10,10]", "time.steps=12")
    points = np.random.default_rng(0).random((900, 2))
    data = Data(kind="value", values=Samples(points, solve(case).sample("value", points)))
    summary = invert(case, data, estimate_error=False, penalty="h1").summary
    assert summary["regularization"] < 1e-11 and summary["obstacle_error"] < 0.002


def test_noise_that_drowns_the_obstacle_is_reported():
    drowned, clear = (
        invert(LINE, noisy(*table("paper1d", "value_t0"), level)) for level in (0.5, 1e-3)
    )
    assert warned(drowned, "flattened") and not warned(clear, "flattened")
