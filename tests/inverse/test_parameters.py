"""Numbers of the game that are recovered together with b."""

import functools

import numpy as np
import pytest

import femfg
from benchmarks import fourier
from femfg import Data, Parameter, Samples, Space, Time
from tests.support import GAME, relative, warned

GRIDS = Space(cells=24), Time(horizon=0.5, steps=80)


@functools.cache
def independent():
    """`GAME`, from the Fourier solver."""
    return fourier.solve(
        (64,),
        diffusion=0.3,
        horizon=0.5,
        steps=60,
        initial_density=lambda x: np.exp(np.cos(2 * np.pi * (x[0] - 0.2))),
        terminal_cost=lambda x, m0, m: 0.5 * np.sin(2 * np.pi * x[0] + 1),
        obstacle=lambda x: np.sin(2 * np.pi * x[0] + 0.3) + 0.4 * np.cos(4 * np.pi * x[0]),
        coupling=lambda x, m, ms: m**2,
    )


def readings(kind, time, sigma=None):
    values = getattr(independent(), kind)(time)
    if sigma:
        values = values + sigma * np.random.default_rng(len(kind)).standard_normal(len(values))
    return Data(kind=kind, time=time, values=Samples(independent().points, values), sigma=sigma)


def invert(guess, *data):
    game = GAME.replace(parameters={"eps": Parameter(guess=guess)}, diffusion="eps", obstacle=None)
    return femfg.invert(game, *GRIDS, data)


@pytest.mark.parametrize("guess", [0.15, 0.6])
def test_the_diffusion_is_recovered_from_a_value_and_a_density(guess):
    solution = invert(guess, readings("value", 0), readings("density", 0.2))
    assert solution.summary["parameters"]["eps"]["value"] == pytest.approx(0.3, rel=0.01)
    found = solution.sample("obstacle", independent().points)
    assert relative(found, independent().obstacle) < min(0.01, 3 * solution.summary["stated_error"])
    assert not warned(solution, "cannot tell")


def test_the_error_bar_of_a_parameter_covers_the_truth():
    solution = invert(0.6, readings("value", 0, 1e-3), readings("density", 0.2, 0.01))
    eps = solution.summary["parameters"]["eps"]
    assert abs(eps["value"] - 0.3) < 3 * eps["std"] < 0.05


@pytest.mark.parametrize("sigma", [None, 1e-3])
def test_the_initial_value_alone_cannot_tell_the_diffusion_from_the_obstacle(sigma):
    solution = invert(0.6, readings("value", 0, sigma))
    assert warned(solution, "cannot tell eps from b")
    assert solution.summary["parameters"]["eps"] == {"value": None, "std": None}
