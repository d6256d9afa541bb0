"""An objective has the value that a solve reports, and its exact gradient."""

import numpy as np
import pytest

from femfg import Data, InputError, NotConvergedError, Parameter
from tests.design.games import CASES, DOORS, ROOM, TOLL, gradient_errors, objective


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_by_each_parameter_is_that_of_differences(name):
    assert max(gradient_errors(CASES[name]())) < 1e-4


@pytest.mark.parametrize(
    "name", ["the mean cost with doors", "stationary doors", "walkers", "rates", "ergodic rates",
             "a steady discount", "a steady planner", "planning"],
)  # fmt: skip
def test_the_mean_cost_is_that_of_the_summary(name):
    function = CASES[name]()
    value, _ = function(function.guess)
    assert function.solution.summary["mean_cost"] == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("name", ["a line", "a line of walkers", "a steady line", "a head count"])
def test_a_series_is_predicted_as_the_summary_reports_it(name):
    function = CASES[name]()
    value, _ = function(function.guess)
    solution = function.solution
    reported = solution.summary.get("lines", {}).get("middle", solution.summary["population"])
    times = np.array([0.0, 0.13, 0.3, 0.5])
    residuals = np.interp(times, solution.times, reported) - np.cos(times)
    assert value == pytest.approx(np.sum(residuals**2) / 0.02, rel=1e-6)


def test_a_gradient_takes_as_many_sweeps_for_a_field_as_for_a_number():
    sweeps = []
    for parameter in (Parameter(guess=0.5), Parameter(of="space", guess=0.5)):
        function = objective(parameters={"c": parameter}, obstacle="c*cos(2*pi*x)")
        function(function.guess)
        sweeps.append(function.solution.summary["pde_solves"])
    assert sweeps[1] == pytest.approx(sweeps[0], abs=4)


def test_the_vector_has_the_parameters_in_their_order_with_their_bounds():
    parameters = {
        "g": Parameter(of="space", guess="x*(1 - x)", lower=0),
        "F": Parameter(of="m", knots=[0, 1, 2], guess="0.3*m"),
        "c": Parameter(guess=0.4, upper=2),
    }
    function = objective(parameters=parameters, coupling="F(m) + c*g")
    found, x = function.unpack(function.guess), function.points[:, 0]
    np.testing.assert_allclose(found["g"], x * (1 - x), atol=1e-12)
    np.testing.assert_allclose(found["F"], [0, 0.3, 0.6], atol=1e-12)
    assert function.bounds[0] == (0, np.inf) and function.bounds[-1] == (-np.inf, 2)
    with pytest.raises(InputError, match="should have 24 finite numbers"):
        function([1.0, 2.0])
    with pytest.raises(InputError, match="only after it has been called"):
        _ = function.solution


def test_a_call_that_fails_leaves_the_next_as_it_was():
    function = objective(parameters={"c": Parameter(guess=0.4)}, diffusion="c*(2 + sin(2*pi*x))")
    value, _ = function([0.4])
    with pytest.raises(NotConvergedError, match="the diffusion is negative"):
        function([-0.1])
    assert function([0.4])[0] == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"name": "costs", **TOLL}, '"costs" is no aggregate. Choose from cost, mean_cost'),
        ({"parameters": {}}, "a design needs an unknown"),
        ({}, "no term of the game uses it"),
        ({"name": "mean_cost", "space": ROOM, **DOORS}, "no mean_cost where an exit has a density"),
        ({"initial_density": "c + g", "terminal_cost": "-m0"}, "while the terminal cost uses m0"),
        ({"data": Data(kind="value", values=np.ones(9)), **TOLL}, "needs the noise"),
    ],
)
def test_what_cannot_be_an_objective_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        objective(**keys)
