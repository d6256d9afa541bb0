import numpy as np
import pytest

import femfg
from benchmarks.games import REFERENCE, example, invert, noisy, reference
from femfg import Data, Inverse, Space
from femfg.errors import BreakdownError, Stop
from tests.support import GAME, SMALL, grid, relative

SPACE, TIME = SMALL
KINDS = {
    "value": Data(kind="value", time=0.1),
    "exact rate": Data(kind="terminal_rate"),
    "quotient": Data(kind="terminal_rate", interval=0.1),
    "sensors": noisy(np.array([0.1, 0.35, 0.4, 0.9]), np.ones(4), 0.1),
    "density": Data(kind="density", time=0.2),
    "final density": Data(kind="density", time=0.5),
}
SECOND_ORDER = pytest.approx([2, 2, 2], abs=0.05)


@pytest.mark.parametrize("scheme", ["euler", "second-order"])
@pytest.mark.parametrize(
    ("method", "kind"),
    [(m, k) for m in ("policy", "direct") for k in KINDS if m == "direct" or "density" not in k],
)
def test_the_taylor_remainder_is_of_second_order(method, kind, scheme):
    time, inverse = TIME.replace(scheme=scheme), Inverse(method=method)
    assert femfg.taylor_test(GAME, SPACE, time, KINDS[kind], inverse=inverse) == SECOND_ORDER


@pytest.mark.parametrize(
    "terms",
    [
        {"hamiltonian": "p^3/3"},
        {"max_speed": 1.0},
        {"coupling": "ms^2 + log(m)", "smoothing": 0.1},
        {"terminal_cost": "0.3*m^2 + sin(2*pi*x)"},
    ],
    ids=lambda terms: next(iter(terms)),
)
def test_general_games_have_exact_gradients_and_invert(terms):
    game, data = GAME.replace(**terms), [data for name, data in KINDS.items() if name != "sensors"]
    assert femfg.taylor_test(game, SPACE, TIME, data) == SECOND_ORDER
    assert femfg.invert(game, SPACE, TIME, data).summary["obstacle_error"] < 1e-4


def test_the_upwind_scheme_has_an_exact_gradient():
    space, time = (
        Space(cells=(6, 5), degree=1, stabilization="upwind"),
        TIME.replace(scheme="euler"),
    )
    game = GAME.replace(terminal_cost="sin(2*pi*(x+y)+1)")
    assert femfg.taylor_test(game, space, time, list(KINDS.values())[-2:]) == pytest.approx(
        [2] * 3, abs=0.2
    )


def test_the_taylor_test_sees_a_wrong_gradient(monkeypatch):
    from femfg.game.links import Blocks

    dual = Blocks.dual  # Without Bᵀ λ.
    monkeypatch.setattr(
        Blocks, "dual", lambda self, key, *rest: (key[0] != "m") * dual(self, key, *rest)
    )
    assert femfg.taylor_test(GAME, SPACE, TIME, KINDS["density"])[-1] < 1.5


@pytest.mark.parametrize("kind", ["value", "terminal_rate"])
def test_direct_and_policy_find_the_same_obstacle(kind):
    direct, policy = (
        invert(example("paper1d"), Data(kind=kind), method=m) for m in ("direct", "policy")
    )
    assert relative(direct.sample("obstacle", grid(50)), policy.sample("obstacle", grid(50))) < 1e-3
    assert direct.summary["pde_solves"] > policy.summary["pde_solves"]


def test_densities_alone_give_the_mean_free_obstacle():
    data = [
        Data(kind="density", time=t, file=REFERENCE / "hills2d" / f"density_t{t}.csv")
        for t in (0.2, 1)
    ]
    solution = invert(reference("hills2d"), data, estimate_error=False)
    summary = solution.summary
    assert summary["method"] == "gauss-newton" and summary["obstacle_error"] < 0.02
    assert abs(solution.sample("obstacle", grid(60, 60)).mean()) < 1e-4
    assert "mean zero" in summary["notes"][0]


def test_the_value_is_shifted_with_the_obstacle():
    found = femfg.invert(GAME.replace(obstacle=f"{GAME.obstacle} + 3"), *SMALL, KINDS["density"])
    mean_free = femfg.invert(GAME, *SMALL, Data(kind="value", time=0.2))  # On the same steps.
    assert relative(found.sample("value", grid(9)), mean_free.sample("value", grid(9))) < 1e-6


SENSORS = np.random.default_rng(0).random(60)


def readings(solution):
    return solution.sample("density", SENSORS, 0.25), solution.sample("value", SENSORS[:5])


def from_sensors(**inverse):
    density, value = readings(femfg.solve(GAME, Space(cells=24), TIME))
    data = [
        noisy(SENSORS, density, 1e-3, kind="density", time=0.25),
        noisy(SENSORS[:5], value, 1e-3),
    ]
    return femfg.invert(
        GAME, *SMALL, data, inverse=Inverse(**inverse, estimate_error=False)
    ), density


@pytest.mark.parametrize("penalty", ["h1", "tv"])
def test_noisy_density_sensors_mix_with_values(penalty):
    assert from_sensors(penalty=penalty)[0].summary["obstacle_error"] < 0.15


def test_the_bounded_optimum_fits_better_than_the_clipped_truth():
    found, density = from_sensors(lower=-0.9, upper=0.9, regularization=1e-8)
    clipped = femfg.solve(GAME.replace(obstacle=f"max(-0.9, min(0.9, {GAME.obstacle}))"), *SMALL)
    assert np.abs(found.function("obstacle").x.array).max() == 0.9
    assert relative(readings(found)[0], density) < 0.8 * relative(readings(clipped)[0], density)


@pytest.mark.parametrize("method", ["direct", "gauss-newton"])
def test_a_failed_forward_solve_shortens_the_step(method, monkeypatch):
    from femfg.inverse.series import Series

    solve, refused = Series.solve, []

    def fragile(self, x, start, *arguments, **keys):
        if np.abs(x - solved[-1]).max() > 0.4:
            refused.append(x)
            raise BreakdownError(Stop.DIVERGED, "too far")
        solved.append(x)
        return solve(self, x, start, *arguments, **keys)

    solved = [0.0]
    monkeypatch.setattr(Series, "solve", fragile)
    solution = femfg.invert(GAME, *SMALL, KINDS["value"], inverse=Inverse(method=method))
    assert refused and solution.summary["obstacle_error"] < 1e-4


def test_a_step_onto_the_bounds_that_overshoots_is_shortened():
    game = femfg.Game(
        diffusion=0.2,
        coupling="m^2",
        initial_density="exp(-0.1*sin(2*pi*x + 4.9) + 0.6*sin(4*pi*x + 2))",
        terminal_cost="0.4*sin(2*pi*x + 2.5) + 0.15*cos(4*pi*x)",
        obstacle="0.4*sin(2*pi*x + 5.7)",
    )
    data = Data(kind="density", time=0.5, noise=1e-3)
    inverse = Inverse(lower=-0.35, upper=0.3, regularization=1e-6)
    summary = femfg.invert(game, Space(cells=25, degree=2), TIME, data, inverse=inverse).summary
    assert summary["iterations"] < 100 and summary["obstacle_error"] < 0.3
