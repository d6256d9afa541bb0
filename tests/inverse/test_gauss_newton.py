"""One objective, which no step raises, whichever method the case names."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

import femfg
from femfg import Data, Game, Inverse, Parameter, Space, Time
from tests.inverse.test_parameters import GRIDS, independent, readings
from tests.support import GAME, grid, relative, warned

UNKNOWN = GAME.replace(parameters={"eps": Parameter(guess=0.2)}, diffusion="eps", obstacle=None)


@functools.cache
def fitted(method=None):
    data = readings("value", 0, 1e-4), readings("value", 0.3, 1e-4)
    return femfg.invert(UNKNOWN, *GRIDS, data, inverse=Inverse(method=method))


def test_the_objective_never_rises_under_a_fixed_prior():
    summary = femfg.invert(GAME, *GRIDS, readings("density", 0.2, 1e-3)).summary
    assert (summary["method"], summary["stop"]) == ("gauss-newton", "converged")
    stages = itertools.groupby(summary["history"], lambda record: record["stage"])
    changes = np.concatenate([np.diff([r["objective"] for r in stage]) for _, stage in stages])
    assert changes.max() <= 0 and changes.min() < -1


def test_a_step_that_raises_the_objective_is_rejected(monkeypatch):
    """The first step is made to go the wrong way."""
    from femfg.inverse import gauss_newton

    step, calls = gauss_newton.trust_region_step, itertools.count()

    def backwards(*arguments, **keys):
        found, full_step = step(*arguments, **keys)
        return replace(found.scaled(1.0 if next(calls) else -1.0), norm=found.norm), full_step

    monkeypatch.setattr(gauss_newton, "trust_region_step", backwards)
    found = femfg.invert(GAME, *GRIDS, readings("density", 0.2, 0.01))
    first, second, *_ = found.summary["history"]
    assert (first["accepted"], second["accepted"]) == (False, True)
    assert first["objective"] > second["objective"] and first["radius"] <= 0.25


@pytest.mark.parametrize("method", ["policy", "direct"])
def test_a_named_method_finds_the_same_optimum(method):
    found, expected, points = fitted(method), fitted(), independent().points
    assert found.summary["method"] == method
    gap = found.sample("obstacle", points) - expected.sample("obstacle", points)
    assert np.linalg.norm(gap) < 0.5 * np.linalg.norm(expected.sample("obstacle_std", points))


def test_gauss_newton_can_be_named_for_the_problem_of_the_paper():
    default, named = (
        femfg.invert(GAME, *GRIDS, readings("value", 0), inverse=Inverse(method=method))
        for method in (None, "gauss-newton")
    )
    assert (default.summary["method"], named.summary["method"]) == ("policy", "gauss-newton")
    assert relative(named.sample("obstacle", grid(9)), default.sample("obstacle", grid(9))) < 1e-4


def test_starts_that_end_at_different_optima_are_reported():
    """The data fix c² and not c."""
    bounded = {"c": Parameter(guess=0.7, lower=-2, upper=2)}
    game = GAME.replace(parameters=bounded, coupling="c^2*m^2", obstacle=None)
    found = femfg.invert(game, *GRIDS, [readings("value", 0, 1e-4), readings("density", 0.2, 1e-3)])
    assert found.summary["parameters"]["c"]["value"] == pytest.approx(1, rel=0.1)
    assert warned(found, "different optima. Another lies near c = -")
    assert not warned(fitted(), "different optima")


def test_a_loose_tolerance_does_not_end_a_fit_far_from_its_optimum():
    data, solvers = (
        readings("density", 0.2, 1e-3),
        (femfg.Solver(tolerance=t) for t in (1e-2, 1e-8)),
    )
    loose, tight = (femfg.invert(GAME, *GRIDS, data, solver=solver) for solver in solvers)
    gap = loose.sample("obstacle", grid(20)) - tight.sample("obstacle", grid(20))
    assert np.linalg.norm(gap) < 0.3 * np.linalg.norm(tight.sample("obstacle_std", grid(20)))


def test_a_positive_obstacle_takes_gauss_newton():
    game = Game(
        diffusion=0.3, coupling="m", initial_density=1, terminal_cost=0, obstacle="exp(sin(2*pi*x))"
    )
    grids = Space(cells=16, degree=2), Time(horizon=0.5, steps=16)
    found = femfg.invert(
        game, *grids, Data(kind="value", noise=1e-5), inverse=Inverse(positive=True)
    )
    assert found.summary["method"] == "gauss-newton" and found.summary["obstacle_error"] < 0.02
