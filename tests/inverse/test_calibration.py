"""Parameters alone, with b given; and the counts in a view."""

import functools
from contextlib import nullcontext

import numpy as np
import pytest

import femfg
from benchmarks import agents, fourier
from femfg import Data, Game, InputError, Inverse, Parameter, Samples, Space, Time, Tracks
from tests.inverse.test_parameters import GRIDS, readings
from tests.support import GAME, SMALL, warned

GIVEN = Inverse(obstacle="given")
WRONG = {"eps": Parameter(guess=0.5), "c": Parameter(guess=0.5), "h": Parameter(guess=2.0)}
UNKNOWN = GAME.replace(
    parameters=WRONG, diffusion="eps", coupling="c*m^2", obstacle=f"h*({GAME.obstacle})"
)
WALK = Game(
    parameters={"h": Parameter(guess=0.5), "a": Parameter(guess=1.0, lower=0)}, diffusion=0.1,
    hamiltonian="p^2/(2*(1 + m/400)^a)", coupling="m/400", initial_density=1, mass=400,
    terminal_cost=0, obstacle="2*h*sin(2*pi*x + 0.3)",
)  # fmt: skip
STEPS = Space(cells=16, degree=2), Time(horizon=0.5, steps=20)


@functools.cache
def walked(seed):
    """`WALK` with h = 1 and a = 0.5, from the Fourier solver."""
    game = fourier.solve(
        (48,), diffusion=0.1, horizon=0.5, steps=20, initial_density=lambda x: 1 + 0 * x[0],
        terminal_cost=lambda x, m0, m: 0 * x[0], coupling=lambda x, m, ms: m,
        obstacle=lambda x: 2 * np.sin(2 * np.pi * x[0] + 0.3), mobility=lambda m: (1 + m) ** -0.5,
    )  # fmt: skip
    walks = agents.simulate(game, 0.1, 0.5, 400, 50, seed, lambda m: (1 + m) ** -0.5, substeps=4)
    return Tracks(*walks)


def test_exact_independent_data_give_the_parameters_of_every_term():
    summary = femfg.invert(UNKNOWN, *GRIDS, readings("value", 0), inverse=GIVEN).summary
    found = [entry["value"] for entry in summary["parameters"].values()]
    assert found == pytest.approx([0.3, 1, 1], rel=1e-3)
    assert (summary["method"], summary["obstacle"]) == ("gauss-newton", "given")


def test_the_error_bars_cover_the_truth_and_the_draws_have_them():
    found = femfg.invert(UNKNOWN, *GRIDS, readings("value", 0, 2e-3), inverse=GIVEN)
    draws = found.draw_parameters(4000)
    for (name, entry), true in zip(found.summary["parameters"].items(), (0.3, 1, 1), strict=True):
        assert abs(entry["value"] - true) < 3 * entry["std"] < 0.3 * true
        assert draws[name].std() == pytest.approx(entry["std"], rel=0.05)


def test_a_parameter_that_the_data_do_not_see_gets_no_value():
    game = GAME.replace(parameters={"c": Parameter(guess=1.0)}, obstacle=f"{GAME.obstacle} + c")
    found = femfg.invert(game, *GRIDS, readings("density", 0.2, 0.01), inverse=GIVEN)
    assert found.summary["parameters"]["c"]["value"] is None and warned(found, "do not determine c")


@pytest.mark.parametrize("given", [True, False])
def test_the_gradient_with_a_view_is_exact(given):
    data = Data(kind="tracks", values=walked(0), view="0.1 < x < 0.8")
    game = WALK if given else WALK.replace(obstacle=None, parameters={"a": Parameter(guess=1.0)})
    orders = femfg.taylor_test(game, *STEPS, data, inverse=GIVEN if given else Inverse())
    assert orders == pytest.approx([2, 2, 2], abs=0.1)


def test_a_view_counts_as_much_with_twice_the_steps_and_its_error_bar_holds():
    data = Data(kind="tracks", values=walked(0), view="0.1 < x < 0.8")
    game = WALK.replace(parameters={"h": Parameter(guess=0.5), "a": 0.5})
    few, many = (
        femfg.invert(game, STEPS[0], STEPS[1].replace(steps=n), data, inverse=GIVEN).summary
        for n in (20, 40)
    )
    h = few["parameters"]["h"]
    assert abs(h["value"] - 1) < 3 * h["std"] < 0.5
    assert many["parameters"]["h"]["std"] == pytest.approx(h["std"], rel=0.15)
    assert few["data"][0]["view"]["head_count_error"] < 25


@pytest.mark.parametrize(
    ("game", "keys", "message"),
    [
        (UNKNOWN.replace(obstacle=None), {}, "game.obstacle"),
        (GAME, {}, "one must be"),
        (UNKNOWN, {"positive": True}, "is for an unknown b"),
        (UNKNOWN, {"method": "policy"}, "leave the method out"),
    ],
)
def test_a_calibration_that_makes_no_sense_is_refused(game, keys, message):
    with pytest.raises(InputError, match=message):
        femfg.invert(game, *GRIDS, readings("value", 0), inverse=GIVEN.replace(**keys))


def test_the_counts_of_a_view_are_scaled_to_the_mass_or_refused():
    game = WALK.replace(mass=1, hamiltonian="p^2/(2*(1 + m)^a)", coupling="m")
    data = Data(kind="tracks", values=walked(0), view=True)
    (block,) = femfg.invert(game, *STEPS, data, inverse=GIVEN).summary["data"]
    assert block["view"]["head_count_error"] < 0.01
    with pytest.raises(InputError, match=r"Set game\.mass"):
        femfg.invert(game, *STEPS, data.replace(view="x < 0.5"), inverse=GIVEN)


def test_few_readings_of_unknown_noise_get_students_interval_or_no_error_bar():
    from scipy.stats import t

    game = UNKNOWN.replace(parameters=WRONG | {"eps": 0.3})
    x = np.array([0.05, 0.3, 0.55, 0.8])
    u = femfg.solve(GAME, *SMALL).sample("value", x, 0) + 0.002 * np.array([1, -1, 0.5, 0])

    def fit(count, **noise):
        data = Data(kind="value", values=Samples(x[:count], u[:count]), **noise)
        return femfg.invert(game, *SMALL, data, inverse=GIVEN.replace(estimate_error=False))

    unstated, stated = fit(4).summary, fit(4, sigma=0.01).summary
    sigma = unstated["misfit"] * np.sqrt(np.sum(u**2) / (4 - 2))
    ratio = unstated["parameters"]["h"]["std"] / stated["parameters"]["h"]["std"]
    assert ratio == pytest.approx(sigma / 0.01 * t.ppf(0.975, 2) / 1.96, rel=0.06)
    exact = fit(2)
    assert exact.summary["parameters"]["h"]["std"] is None and warned(exact, "so few readings")


def test_renumbering_the_agents_changes_nothing():
    tracks, game = walked(0), WALK.replace(parameters={"h": Parameter(guess=0.5), "a": 0.5})
    ids = np.random.default_rng(0).permutation(400)[tracks.ids]
    first, second = (
        femfg.invert(game, *STEPS, Data(kind="tracks", values=each), inverse=GIVEN).summary
        for each in (tracks, Tracks(ids, tracks.times, tracks.points))
    )
    assert second["parameters"]["h"] == pytest.approx(first["parameters"]["h"], rel=1e-6)


@pytest.mark.parametrize(
    ("term", "jumps"),
    [
        ("where(x < a, 1.3, 0.7)*m", True),
        ("m*((x - a)^2 < 0.01)", True),
        ("m*sign(t - a)", True),
        ("where(m < a, m, a + 2*(m - a))", False),
        ("max(m, a)*(x < 0.5)", False),
    ],
)
def test_an_unknown_at_which_a_term_jumps_is_refused(load, term, jumps):
    game = {"parameters": {"a": Parameter(guess=0.4)}, "coupling": term, "obstacle": 0}
    with pytest.raises(InputError, match="smooth switch") if jumps else nullcontext():
        assert load(game=game).case.game.coupling == term


def test_a_view_in_which_nobody_is_seen_is_refused():
    with pytest.raises(InputError, match="no track is ever in"):
        femfg.invert(
            WALK, *STEPS, Data(kind="tracks", values=walked(0), view="x > 2"), inverse=GIVEN
        )
