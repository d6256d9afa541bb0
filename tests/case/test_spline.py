"""Curves: their shape, their keys, and their twin in the forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import femfg
from femfg import InputError, Parameter
from femfg.case.spline import Spline
from femfg.runtime import jit
from tests.support import GAME, SMALL, grid, relative, system_of

KNOTS = (0.0, 0.7, 1.0, 2.5, 4.0)


def test_it_is_the_natural_cubic_through_its_values_and_goes_on_straight():
    spline, values, m = Spline(KNOTS), np.cos(KNOTS), np.linspace(0, 4, 50)
    entries, expected = spline.through(values), CubicSpline(KNOTS, values, bc_type="natural")
    assert spline(entries, m) == pytest.approx(expected(m))
    beyond = [values[0] - expected(0, 1), values[-1] + 3 * expected(4, 1)]
    assert spline(entries, np.array([-1.0, 7.0])) == pytest.approx(beyond)
    assert spline.basis(np.array([-1.0, 7.0])) @ entries == pytest.approx(beyond)
    fine = np.linspace(0, 4, 4001)
    assert entries @ spline.bending @ entries == pytest.approx(
        np.trapezoid(expected(fine, 2) ** 2, fine), rel=1e-4
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-3, 3), min_size=5, max_size=5), st.sampled_from([None, -1.0]),
    st.sampled_from([None, 2.0]), st.sampled_from([None, "increasing", "decreasing"]),
)  # fmt: skip
def test_entries_within_their_bounds_keep_the_order_and_the_bounds(entries, lower, upper, monotone):
    spline = Spline(KNOTS, lower, upper, monotone)
    values = spline(np.clip(entries, *spline.entry_bounds.T), np.linspace(-30, 30, 2000))
    assert spline.bounds[0] - 1e-7 < values.min() and values.max() < spline.bounds[1] + 1e-7
    assert ({None: 0, "increasing": 1, "decreasing": -1}[monotone] * np.diff(values)).min() > -1e-12


def test_the_forms_have_the_same_curve():
    curve = Parameter(of="m", knots=KNOTS, guess="exp(-m)", lower=0, monotone="decreasing")
    system = system_of(GAME.replace(parameters={"F": curve}, coupling="F(m)"), *SMALL)
    entries, zeros = np.array(list(system.coefficients.values({}).values())), system.space.zeros()
    for m in (-0.5, 0.0, 0.3, 0.7, 2.0, 3.9, 4.5, 50.0):
        found = (
            system.populations[0].source(zeros, zeros, zeros + m, system.coefficients.at({})).sum()
        )
        assert found == pytest.approx(
            Spline(KNOTS, 0, None, "decreasing")(entries, np.array([m]))[0]
        )


def test_a_solve_uses_the_guesses_and_the_number_of_knots_compiles_nothing(monkeypatch):
    signatures, compile_library = [], jit.compile_library
    monkeypatch.setattr(
        jit, "compile_library",
        lambda comm, key, *rest: signatures[-1].add(key) or compile_library(comm, key, *rest),
    )  # fmt: skip
    field = Parameter(of="space", guess="1 + 0.2*sin(2*pi*x)")
    for count in (2, 32):
        signatures.append(set())
        curve = Parameter(of="m", knots=np.linspace(0, 2, count), guess="0.7*m")
        game = GAME.replace(
            parameters={"F": curve, "g": field}, coupling="F(m)", hamiltonian="g*p^2/2"
        )
        found = femfg.solve(game, *SMALL)
    assert len(signatures[0]) > 3 and signatures[0] == signatures[1]
    plain = femfg.solve(
        GAME.replace(coupling="0.7*m", hamiltonian=f"({field.guess})*p^2/2"), *SMALL
    )
    assert relative(found.sample("value", grid(9)), plain.sample("value", grid(9))) < 1e-4
    assert found.sample("g", [0.25]) == pytest.approx(1.2)


@pytest.mark.parametrize(
    ("entry", "terms", "message"),
    [
        ({"of": "m", "guess": 1}, {}, "needs knots"),
        ({"of": "m", "guess": 1, "knots": [0, 2, 1]}, {}, "increasing order"),
        ({"of": "m", "guess": 1, "knots": list(range(33))}, {}, "the limit is 32"),
        ({"of": "m", "guess": [1, 2, 3], "knots": [0, 1]}, {}, "3 values for 2 knots"),
        ({"of": "m", "guess": "log(m)", "knots": [0, 1]}, {}, "not finite"),
        ({"of": "m", "guess": "x", "knots": [0, 1]}, {}, "unknown name 'x'"),
        ({"of": "m", "guess": "-m", "knots": [0, 1], "lower": 0}, {}, "between lower and upper"),
        (
            {"of": "m", "guess": "-m", "knots": [0, 1], "monotone": "increasing"},
            {},
            "not increasing",
        ),
        ({"of": "m", "guess": 1, "knots": [0, 1]}, {"coupling": "F*m"}, r"write it as F\(m\)"),
        ({"of": "m", "guess": 1, "knots": [0, 1]}, {"coupling": "F(2*m)"}, r"write it as F\(m\)"),
        ({"of": "m", "guess": 1, "knots": [0, 1]}, {"terminal_cost": "F(m)"}, "only in H and in F"),
        ({"guess": 1, "knots": [0, 1]}, {}, "belong to a curve"),
        ({"guess": "m"}, {}, "should be a number"),
        ({"of": "space", "guess": 1}, {"diffusion": "F"}, "F is a function"),
        (
            {"of": "space", "guess": 1},
            {"final_density": "F", "terminal_cost": None},
            "cannot stand here",
        ),
        ({"of": "space", "guess": "y"}, {"coupling": "F*m"}, "y does not exist in 1D"),
        (
            {"of": "space", "guess": "x", "lower": 0.5},
            {"coupling": "F*m"},
            "between lower and upper",
        ),
    ],
)
def test_a_function_that_cannot_be_used_is_refused(entry, terms, message):
    with pytest.raises(InputError, match=message):
        femfg.solve(GAME.replace(parameters={"F": entry}, **terms), *SMALL)


def test_a_field_cannot_take_the_name_of_a_result():
    with pytest.raises(InputError, match="already has a meaning in results"):
        GAME.replace(parameters={"density": {"of": "space", "guess": 1}})


@pytest.mark.parametrize(
    ("field", "populations"),
    [("density_a", "ab"), ("axis", "")],
)
def test_names_that_would_clash_in_results_are_refused(field, populations):
    with pytest.raises(InputError, match="results would have two things named"):
        game = femfg.Game(
            diffusion=0.3, coupling=f"{field}*m", initial_density=1, terminal_cost=0, obstacle=0,
            parameters={field: {"of": "space", "guess": 1}},
            populations={name: {} for name in populations},
        )  # fmt: skip
        data = femfg.Data(kind="density", values=np.ones(8))
        femfg.invert(game, femfg.Space(cells=4), femfg.Time(horizon=1, steps=4), data)
