"""A guess is a start, and never a prior. The data are from the same grid, with noise."""

import functools

import numpy as np
import pytest

import femfg
from femfg import Data, Inverse, Parameter, Samples
from tests.support import GAME, SMALL, grid

KNOTS = [0, 1, 2, 3]
#: The terms with the unknown k, a guess near the truth, and one that is far from it.
CASES = {
    "a factor": ({"coupling": "k*m^2"}, {"lower": 0}, 1.0, 1e-8),
    "a square": ({"hamiltonian": "k^2*p^2/2"}, {"lower": 0}, 1.0, 1e-8),
    "a square from above": ({"hamiltonian": "k^2*p^2/2"}, {"lower": 0}, 1.0, 10.0),
    "the diffusion": ({"diffusion": "k"}, {}, 0.3, 1e-8),
    "a curve": ({"coupling": "k(m)"}, {"of": "m", "knots": KNOTS}, "m", "1e-7*m"),
    "a field": ({"hamiltonian": "k*p^2/2"}, {"of": "space", "lower": 0}, 1.0, 1e-8),
}


@functools.cache
def data():
    solved, x, random = femfg.solve(GAME, *SMALL), grid(30), np.random.default_rng(0)
    return [
        Data(
            kind=kind, time=time, sigma=0.01,
            values=Samples(x, random.normal(solved.sample(kind, x, time), 0.01)),
        )
        for kind, time in (("value", 0), ("density", 0.25))
    ]  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_a_guess_far_off_leads_to_the_same_answer_and_error_bar(name):
    terms, keys, *guesses = CASES[name]
    near, far = (
        femfg.invert(
            GAME.replace(parameters={"k": Parameter(guess=guess, **keys)}, **terms), *SMALL, data(),
            inverse=Inverse(obstacle="given", estimate_error=False),
        ).summary["parameters"]["k"]
        for guess in guesses
    )  # fmt: skip
    assert np.max(np.abs(np.subtract(far["value"], near["value"])) / near["std"]) < 0.2
    assert far["std"] == pytest.approx(near["std"], rel=0.15)
