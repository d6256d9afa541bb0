"""A game means the same in any units, and femfg treats it the same."""

import functools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import femfg
from femfg import Data, Game, Samples, Space, Time
from tests.support import grid, relative

POINTS = grid(96)
#: Powers of two from 1.2e-7 to 8.4e6, by which a number is rescaled without rounding.
UNITS = st.integers(-23, 23).map(lambda exponent: 2.0**exponent)


def game(length=1.0, time=1.0, mass=1.0):
    x, m = f"(x/{length})", f"(m*{length / mass})"
    value, cost = length**2 / time, (length / time) ** 2
    return Game(
        diffusion=0.3 * value,
        coupling=f"{cost}*{m}^2",
        initial_density=f"exp(cos(2*pi*({x} - 0.2)))",
        mass=mass,
        terminal_cost=f"{0.5 * value}*sin(2*pi*{x} + 1)",
        obstacle=f"{cost}*(sin(2*pi*{x} + 0.3) + 0.4*cos(4*pi*{x}))",
    )


@functools.cache
def initial_value():
    solution = femfg.solve(game(), Space(cells=40, degree=4), Time(horizon=0.5, steps=100))
    return solution.sample("value", POINTS)


@functools.cache
def recovered(noisy, length=1.0, time=1.0, mass=1.0):
    """b in the original units, and the summary."""
    points, values, unit = POINTS, initial_value(), length**2 / time
    if noisy:
        random = np.random.default_rng(0)
        chosen = random.permutation(len(points))[:40]
        points, values = points[chosen], values[chosen] + 1e-3 * random.standard_normal(40)
    samples = Samples(length * points, unit * values)
    solution = femfg.invert(
        game(length, time, mass).replace(obstacle=None),
        Space(cells=16, size=length),
        Time(horizon=0.5 * time, steps=16),
        Data(kind="value", values=samples, sigma=1e-3 * unit if noisy else None),
    )
    return solution.sample("obstacle", length * POINTS) * (time / length) ** 2, solution.summary


@pytest.mark.parametrize("noisy", [False, True], ids=["exact data", "noisy sensors"])
@settings(max_examples=4)
@given(length=UNITS, time=UNITS, mass=UNITS)
@example(length=1e-7, time=1e7, mass=1e7)
@example(length=1e7, time=1e-7, mass=1e-7)
def test_an_inversion_does_not_depend_on_the_units(noisy, length, time, mass):
    (expected, original), (found, summary) = recovered(noisy), recovered(noisy, length, time, mass)
    assert relative(found, expected) < 1e-6
    assert summary["iterations"] == original["iterations"]
    assert original["discretization_error"] > 0
    for key in ("statistical_error", "discretization_error"):
        assert summary[key] == pytest.approx(original[key], rel=1e-3)
    assert len(summary["warnings"]) == len(original["warnings"])
