"""Several experiments, and unknowns that are curves and fields."""

import functools
from dataclasses import replace

import numpy as np
import pytest

import femfg
from benchmarks.series import errors, reference_cases
from femfg import Boundary, Case, Data, Game, InputError, Inverse, Parameter, Samples, Space, Time
from tests.support import GAME, SMALL, grid, relative, warned

CURVE = Parameter(of="m", knots=[0, 1, 2, 3], guess="0.5*m")
FIELD = Parameter(of="space", guess=1.0, lower=0.1)
GIVEN, X = Inverse(obstacle="given", estimate_error=False), grid(40)
GRIDS = Space(cells=16, degree=2), Time(horizon=0.5, steps=12)


def crowd(number, **terms):
    terms = {
        "mass": 0.7 + 0.5 * number, "coupling": "0.8*m",
        "initial_density": f"exp(0.5*cos(2*pi*x + {2 * number}))",
        "terminal_cost": f"0.3*sin(2*pi*x + {1.3 * number})",
    } | terms  # fmt: skip
    return GAME.replace(**terms)


def case_of(truth, fitted, seed, kind="value", time=0.0, grids=GRIDS, **inverse):
    """With noisy data from the same grid."""
    clean = femfg.solve(truth, *grids).sample(kind, X, time)
    noisy = clean + 1e-3 * np.random.default_rng(seed).standard_normal(clean.shape)
    data = Data(kind=kind, time=time, values=Samples(X, noisy), sigma=1e-3)
    inverse = Inverse(estimate_error=False, **inverse)
    return Case(truth.replace(**fitted), *grids, (data,), inverse)


def curve_cases(curve=CURVE, **keys):
    fitted = {"parameters": {"F": curve}, "coupling": "F(m)"}
    return {f"crowd{n}": case_of(crowd(n), fitted, n, **keys) for n in range(3)}


def slope_of(solution):
    entry = solution.summary["parameters"]["F"]
    return entry["value"][2] - entry["value"][1]


@functools.cache
def with_curve():
    return femfg.invert_jointly(curve_cases())


@pytest.mark.parametrize(
    ("name", "bounds"),
    [("three_crowds", {"F": 0.02, "b": 0.01}), ("metric1d", {"g": 0.03, "b": 0.01})],
)
def test_functions_are_recovered_from_an_independent_solver(name, bounds):
    found = femfg.invert_jointly(reference_cases(name))
    assert [each.summary["warnings"] for each in found.values()] == [[]] * 3
    for unknown, truth, error, _ in errors(name, next(iter(found.values()))):
        assert np.linalg.norm(error) < bounds[unknown] * np.linalg.norm(truth), unknown


@pytest.mark.parametrize("name", ["three_crowds", "metric1d"])
def test_one_experiment_cannot_separate_the_unknowns(name):
    case = next(iter(reference_cases(name).values()))
    found = femfg.invert(case.game, case.space, case.time, case.data)
    (entry,) = found.summary["parameters"].values()
    assert warned(found, "too few fields to separate them") and not np.any(entry["value"])


@pytest.mark.parametrize("terms", [
    {"parameters": {"F": CURVE}, "coupling": "F(m)"},
    {"parameters": {"g": FIELD}, "hamiltonian": "g*p^2/2"},
])  # fmt: skip
def test_nor_can_one_that_is_repeated(terms):
    found = femfg.invert_jointly({str(n): case_of(crowd(1), terms, n) for n in range(3)})["0"]
    (entry,) = found.summary["parameters"].values()
    assert warned(found, "or separate it from the other unknowns") and not np.any(entry["value"])


def test_the_constant_that_the_coupling_shares_with_b_follows_a_convention():
    found = with_curve()["crowd0"]
    assert found.sample("obstacle", grid(400)).mean() == pytest.approx(0, abs=1e-8)
    assert any("b has mean zero" in note for note in found.summary["notes"])
    entry = found.summary["parameters"]["F"]
    assert np.all(
        np.abs(entry["value"] - 0.8 * np.array(entry["knots"])) < 4 * np.array(entry["std"])
    )
    assert found.summary["obstacle_error"] < 0.04 and found.summary["series"]["tension"] < 3
    spread = found.sample("obstacle_std", X).mean()
    assert np.abs(found.draw(50, grid(400)).mean(axis=1)).max() < 0.2 * spread


def test_a_knot_that_no_crowd_reaches_is_not_presented_as_found():
    curve = CURVE.replace(knots=[0, 1, 2, 3, 9, 12])
    found = femfg.invert_jointly(curve_cases(curve, obstacle="given"))["crowd2"]
    entry = found.summary["parameters"]["F"]
    assert entry["covered"] == [False, True, True, False, False, False]
    assert entry["std"][-1] > 30 * entry["std"][1]
    assert any("3, 9, 12, F is not found" in note for note in found.summary["notes"])
    assert "not found at m = 12" in found._repr_html_()


@pytest.mark.parametrize("obstacle", ["unknown", "given"])
def test_densities_leave_a_curve_at_the_level_of_its_guess(obstacle):
    cases = curve_cases(kind="density", time=0.25, obstacle=obstacle)
    found = femfg.invert_jointly(cases)["crowd1"]
    entry = found.summary["parameters"]["F"]
    middle = np.mean(np.clip(entry["densities"], 0, 3))
    assert np.interp(middle, entry["knots"], entry["value"]) == pytest.approx(
        0.5 * middle, abs=0.02
    )
    assert slope_of(found) == pytest.approx(0.8, abs=0.05)
    again = femfg.forecast(found, cases["crowd1"].game, *GRIDS, draws=0)
    assert relative(again.sample("value", X), found.sample("value", X)) < 1e-5


@pytest.mark.parametrize("obstacle", ["unknown", "given"])
@pytest.mark.parametrize("limits", [{}, {"lower": 0.0}, {"lower": 0.0, "upper": 1.0}])
def test_a_monotone_curve_keeps_its_order_and_bounds_against_the_data(obstacle, limits):
    curve = Parameter(
        of="m", knots=np.arange(0, 3.1, 0.5), guess="0.3*m", monotone="increasing", **limits
    )
    fitted = {"parameters": {"F": curve}, "coupling": "F(m)"}
    truths = [crowd(n, coupling="0.6*(m - 0.8)^2") for n in range(3)]
    cases = {str(n): case_of(truths[n], fitted, n, obstacle=obstacle) for n in range(3)}
    found = femfg.invert_jointly(cases)["0"]
    curves = np.r_[[found.summary["parameters"]["F"]["value"]], found.draw_parameters(30)["F"]]
    assert np.diff(curves).min() > -1e-9 and np.diff(curves[0]).max() > 0.3
    assert (
        limits.get("lower", -9) - 1e-9 <= curves.min()
        and curves.max() <= limits.get("upper", 9) + 1e-9
    )


@pytest.mark.parametrize(
    "inverse",
    [
        {"positive": True},
        {"lower": -0.9},
        {"penalty": "h1"},
        {"penalty": "tv"},
        {"knots": (0, 0.5)},
    ],
)
def test_the_priors_of_b_work_beside_a_curve(inverse):
    found = femfg.invert_jointly(curve_cases(**inverse))["crowd1"]
    assert slope_of(found) == pytest.approx(0.8, abs=0.05)
    assert found.sample("obstacle", X).min() >= inverse.get("lower", -9) - 1e-2


def test_cases_may_differ_in_mesh_horizon_and_kind_of_data():
    fitted = {
        "parameters": {"g": FIELD, "c": Parameter(guess=0.4)},
        "hamiltonian": "g*p^2/2",
        "coupling": "c*m",
    }
    designs = [
        ("value", 0.0, (Space(cells=14, degree=2), Time(horizon=0.3, steps=10))),
        ("density", 0.2, (Space(cells=13, degree=3), Time(horizon=0.5, steps=12))),
        ("velocity", 0.1, GRIDS),
        ("value", 0.2, GRIDS),
    ]
    cases = {
        str(n): case_of(crowd(n, hamiltonian="(1 + 0.3*sin(2*pi*x))*p^2/2"), fitted, n, *design)
        for n, design in enumerate(designs)
    }
    found, true = femfg.invert_jointly(cases), 1 + 0.3 * np.sin(2 * np.pi * X[:, 0])
    assert list(found) == list(cases) and found["0"].summary["series"]["lead"] == "1"
    for each in found.values():
        assert relative(each.sample("g", X), true) < 0.03 and each.summary["obstacle_error"] < 0.05
    spread = found["0"].draw(300, X, field="g").std(axis=0)
    assert relative(spread, found["0"].sample("g_std", X)) < 0.15
    assert found["3"].summary["parameters"]["c"]["value"] == pytest.approx(0.8, abs=0.01)


def test_a_field_is_found_where_b_is_given_and_carries_over_to_a_forecast():
    truth = crowd(0, coupling="(1 + 0.5*cos(2*pi*x))*m")
    case = case_of(truth, {"parameters": {"g": FIELD}, "coupling": "g*m"}, 0, obstacle="given")
    found = femfg.invert(case.game, case.space, case.time, case.data, inverse=case.inverse)
    assert found.summary["obstacle"] == "given" and "prior" not in found.summary
    grids = Space(cells=21, degree=2), GRIDS[1]
    forecast = femfg.forecast(found, case.game.replace(mass=2), *grids, draws=20)
    gap = forecast.sample("density", X) - femfg.solve(truth.replace(mass=2), *grids).sample(
        "density", X
    )
    assert 0 < np.linalg.norm(gap) < 3 * np.linalg.norm(forecast.sample("density_std", X)) < 0.3
    assert {"g", "g_std"} <= set(found.to_xarray(8)) & set(found.grid().point_data.keys())


def strengths(*values, obstacle="given"):
    fitted = {"parameters": {"c": Parameter(guess=0.5)}, "coupling": "c*m"}
    truths = [crowd(n % 3, coupling=f"{c}*m") for n, c in enumerate(values)]
    return {
        f"run{n}": case_of(truth, fitted, n, obstacle=obstacle) for n, truth in enumerate(truths)
    }


@pytest.mark.parametrize("obstacle", ["unknown", "given"])
def test_an_experiment_that_disagrees_is_named(obstacle):
    found = femfg.invert_jointly(strengths(0.8, 1.0, 0.8, 0.8, obstacle=obstacle))["run0"]
    assert found.summary["series"]["outlier"] == "run1" and warned(
        found, "run1 disagrees with the rest"
    )


def test_a_band_counts_how_well_each_experiment_is_predicted_from_the_others():
    def band(*values):
        cases = strengths(*values)
        found = femfg.invert_jointly(cases)
        forecast = femfg.forecast(found, cases["run0"].game, *GRIDS, draws=200)
        return found["run0"], np.linalg.norm(forecast.sample("density_std", X, 0.25))

    (alike, narrow), (unlike, wide) = band(0.8, 0.8, 0.8), band(0.7, 0.8, 0.9)
    assert not warned(alike, "disagree") and warned(unlike, "disagree")
    ends = [
        femfg.solve(crowd(0, coupling=f"{c}*m"), *GRIDS).sample("density", X, 0.25)
        for c in (0.8, 0.9)
    ]
    assert narrow < wide / 20 and 0.7 < wide / np.linalg.norm(np.subtract(*ends)) < 2


def test_rooms_may_differ_if_b_is_given_and_not_otherwise():
    def room(length, inverse):
        game = Game(
            parameters={"v": Parameter(guess=1.0, lower=0.1)}, hamiltonian="v^2*p^2/2",
            diffusion=0.1, coupling=0, obstacle=0.5, initial_density=1, terminal_cost="distance",
            boundary=Boundary(kind="exit", where="x < 1e-6"),
        )  # fmt: skip
        space = Space(cells=16, degree=2, size=length, periodic=False)
        case = case_of(
            game.replace(parameters={"v": 0.7}), {}, 0, "density", 0.4, (space, GRIDS[1])
        )
        return replace(case, game=game, inverse=inverse)

    found = femfg.invert_jointly({"short": room(1, GIVEN), "long": room(2, GIVEN)})
    assert found["long"].summary["parameters"]["v"]["value"] == pytest.approx(0.7, abs=0.005)
    mixed = femfg.invert_jointly(
        {"short": room(1, GIVEN), "long": room(2, Inverse(estimate_error=False))}
    )
    assert mixed["short"].summary["obstacle"] == "given" and mixed["long"].summary["prior"]
    assert mixed["long"].summary["parameters"]["v"]["value"] == pytest.approx(0.7, abs=0.005)
    with pytest.raises(InputError, match=r"no shared domain.*A shared b needs one"):
        femfg.invert_jointly({"short": room(1, Inverse()), "long": room(2, Inverse())})


def test_cases_that_contradict_each_other_are_refused():
    one, other, _ = curve_cases().values()
    rivals = {
        "parameters.F.knots": replace(
            other, game=other.game.replace(parameters={"F": CURVE.replace(knots=[0, 3])})
        ),
        "inverse.positive": replace(other, inverse=Inverse(positive=True)),
        "other: data": replace(other, data=()),
    }
    for message, case in rivals.items():
        with pytest.raises(InputError, match=message):
            femfg.invert_jointly({"one": one, "other": case})
    for cases in ({}, [one], {"one": one.game}):
        with pytest.raises(InputError, match="cases"):
            femfg.invert_jointly(cases)


UPWIND = (
    Space(cells=24, degree=1, stabilization="upwind"),
    Time(horizon=0.5, steps=12, scheme="euler"),
)
FALLING = Parameter(of="m", knots=[0, 1, 2, 2.5], guess="exp(-m/3)", lower=0, monotone="decreasing")


@pytest.mark.parametrize("obstacle", ["unknown", "given"])
@pytest.mark.parametrize(
    ("terms", "grids"),
    [
        ({"parameters": {"F": CURVE}, "coupling": "F(m)"}, SMALL),
        (
            {"parameters": {"f": FALLING}, "hamiltonian": lambda p, m, f: f(m) * p[0] ** 2 / 2},
            UPWIND,
        ),
        ({"parameters": {"g": FIELD}, "coupling": "g*m^2"}, SMALL),
        ({"parameters": {"g": FIELD}, "hamiltonian": "g*p^2/2"}, SMALL),
    ],
)
def test_the_gradient_by_each_kind_of_unknown_is_exact(terms, grids, obstacle):
    data = [
        Data(kind=kind, time=time, noise=0.01)
        for kind, time in (
            ("value", 0),
            ("density", 0.3),
            ("velocity", 0.1),
            ("terminal_rate", None),
        )
    ]
    orders = femfg.taylor_test(
        GAME.replace(**terms), *grids, data, inverse=Inverse(obstacle=obstacle)
    )
    assert orders == pytest.approx([2] * 3, abs=0.05)
