"""The choice of the prior and the noise, and the reduced model that it rests on."""

import numpy as np
import pytest

import femfg
from femfg import Boundary, Data, Parameter, Samples, Space, Time
from femfg.data.inputs import load_problem
from femfg.inverse import empirical_bayes
from femfg.inverse.plan import make_plan
from femfg.inverse.priors.choice import PriorChoice
from femfg.inverse.series import LinearizedSeries, Series
from femfg.runs.members import set_up
from femfg.runtime.parallel import WORLD
from femfg.session import Session
from femfg.solvers.stopping import Goal
from tests.inverse.test_parameters import GRIDS, readings
from tests.support import GAME, relative, warned

#: Implicit Euler, whose steps the reduced model takes too, so that only its modes are fewer.
TIME = Time(horizon=0.5, steps=20, scheme="euler")
QUEUE = {
    "parameters": {"a": Parameter(guess=2.0)}, "hamiltonian": "exp(-m/a)*p^2/2", "diffusion": 0.05,
    "terminal_cost": "1 - x",
    "boundary": [
        Boundary(kind="entrance", where="x < 0.001", flux=1),
        Boundary(kind="exit", where="x > 0.999"),
    ],
}  # fmt: skip
FUNCTIONS = {
    "parameters": {
        "F": Parameter(of="m", knots=[0, 1, 2, 3], guess="m^2", monotone="increasing"),
        "g": Parameter(of="space", guess="1 + 0.3*cos(2*pi*x)"),
    },
    "hamiltonian": "g*p^2/2", "coupling": "m*F(m)",
}  # fmt: skip
CASES = {
    "smooth": ({"parameters": {"eps": Parameter(guess=0.3)}, "diffusion": "eps"}, Space(cells=40)),
    "queue": (QUEUE, Space(cells=80, periodic=False, degree=1, stabilization="upwind")),
    "functions": (FUNCTIONS, Space(cells=40)),
}


def linearised(name, positive=False):
    """An experiment, its equilibrium for a wavy b, and the choice of the prior there."""
    (terms, space), x = CASES[name], np.linspace(0.02, 0.9, 30)
    data = [
        Data(kind=kind, time=time, values=Samples(x, 1 + 0.3 * np.sin(7 * x)), sigma=0.05)
        for kind, time in (("value", 0.0), ("density", 0.25), ("density", 0.4))
    ]
    game, inverse = GAME.replace(**terms, obstacle=None), femfg.Inverse(positive=positive)
    problem = load_problem(femfg.Case(game, space, TIME, tuple(data), inverse), inverting=True)
    members, _ = set_up({"": problem}, Session(WORLD))
    series = Series(members, make_plan(members))
    start = series.first_state()
    start.obstacle = start.obstacle.like(1 + 0.5 * np.sin(2 * np.pi * series.system.space.points.T))
    state = series.solve(series.vector(start), start, Goal(1e-10))
    return series, state, PriorChoice(series, coupled=True)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(
    ("name", "bound"), [("smooth", 1e-3), ("queue", 0.03), ("functions", 3e-3)]
)
def test_the_reduced_model_agrees_with_the_exact_tangent(name, bound, positive):
    series, state, choice = linearised(name, positive)
    space, exact = choice.subspace, LinearizedSeries(series, state, rtol=1e-9)
    reduced, _ = choice.basis.model(state).parts[0].quadratic(series.terms)
    assert relative(reduced.gradient, space.project(exact.gradient())) < bound
    for coordinate in (0, 1, 4, space.constants[-1] + 2, space.size - 1):
        _, product = exact.hessian(space.expand(np.eye(space.size)[coordinate]))
        assert relative(reduced.hessian[coordinate], space.project(product)) < bound


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("name", ["smooth", "functions"])
def test_the_gradient_of_the_marginal_likelihood_is_its_difference_quotient(name, positive):
    _, state, choice = linearised(name, positive)
    choice.revise(state)
    evidence, prior = choice.evidence, choice.best.prior

    def posterior(logarithms):
        numbers, factors = np.split(np.exp(logarithms), [len(prior.numbers)])
        return evidence.posterior(prior.with_numbers(numbers), factors)

    numbers = [0.8, 0.07, 0.5, 0.05, 0.1][: len(prior.numbers)]
    point = np.log([*numbers, *np.linspace(1.3, 2, len(evidence.blocks))])
    quotients = [
        (posterior(point + step).cost - posterior(point - step).cost) / 2e-4
        for step in 1e-4 * np.eye(len(point))
    ]
    assert evidence.slopes(posterior(point)) == pytest.approx(quotients, rel=1e-4)


def test_a_noise_that_is_not_stated_is_estimated_and_reported():
    stated = readings("value", 0, 2e-3)
    level = 2e-3 / np.sqrt(np.mean(stated.values.values**2))
    (block,) = femfg.invert(GAME, *GRIDS, stated.replace(sigma=None)).summary["data"]
    assert block["estimated_noise"] == pytest.approx(level, rel=0.25)
    assert femfg.invert(GAME, *GRIDS, stated).summary["data"][0]["estimated_noise"] is None


def test_a_prior_that_has_not_settled_is_reported(monkeypatch):
    data = readings("value", 0, 2e-3)
    assert not warned(femfg.invert(GAME, *GRIDS, data), "prior")
    monkeypatch.setattr(empirical_bayes, "_SETTLED", -1.0)
    assert warned(femfg.invert(GAME, *GRIDS, data), "prior")
