"""The error bar beside Markov chain Monte Carlo on the full nonlinear game.

The chain takes the prior that femfg chose, and solves each game with the Fourier solver. It is a
preconditioned Crank–Nicolson chain about a Gaussian fit of its own, so it is exact whatever that
fit is worth.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.optimize import least_squares

import femfg
from benchmarks import fourier
from benchmarks.games import Rows
from femfg.inverse.priors.choice import PriorChoice

_WAVES, _SAMPLES, _MEMORY = np.arange(1, 8), 1000, 0.2
_SENSORS, _X = (np.arange(12)[:, None] + 0.3) / 12, np.arange(40) / 40
_EPS, _HORIZON, _FRAME = 0.2, 0.4, 0.3


def _basis(x: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.outer(x, _WAVES)
    return np.c_[np.ones(len(x)), np.sqrt(2) * np.cos(angles), np.sqrt(2) * np.sin(angles)]


def _predict(kind: str, weights: np.ndarray) -> np.ndarray:
    game = fourier.solve(
        (24,), diffusion=_EPS, horizon=_HORIZON, steps=5, tolerance=1e-6,
        initial_density=lambda x: np.exp(0.5 * np.cos(2 * np.pi * x[0])),
        terminal_cost=lambda x, m0, m: 0.0, coupling=lambda x, m, ms: m,
        obstacle=lambda x: _basis(x[0]) @ weights,
    )  # fmt: skip
    return game.at(game.value(0.0) if kind == "value" else game.density(_FRAME), _SENSORS)


def _chain(residual: Callable, size: int) -> tuple[np.ndarray, float]:
    """Samples of the density exp(−|residual|²/2), and the share of proposals accepted."""
    random, fit = np.random.default_rng(0), least_squares(residual, np.zeros(size), diff_step=1e-3)
    root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
    z, excess, samples, accepted = np.zeros(size), fit.cost, [], 0
    for _ in range(_SAMPLES):
        trial = _MEMORY * z + np.sqrt(1 - _MEMORY**2) * random.standard_normal(size)
        new = (np.sum(residual(fit.x + root @ trial) ** 2) - trial @ trial) / 2
        if np.log(random.random()) < excess - new:
            z, excess, accepted = trial, new, accepted + 1
        samples.append(fit.x + root @ z)
    return np.array(samples), accepted / _SAMPLES


def _compare(kind: str, level: float, height: float) -> dict:
    truth = np.zeros(1 + 2 * len(_WAVES))
    truth[[0, 1, 2, 8, 10]] = height * np.array([1.0, 0.6, -0.3, 0.4, 0.15])
    clean = _predict(kind, truth)
    sigma = level * np.sqrt(np.mean(clean**2))
    readings = clean + sigma * np.random.default_rng(1).standard_normal(len(clean))
    game = femfg.Game(
        diffusion=_EPS, coupling="m", terminal_cost=0, initial_density="exp(0.5*cos(2*pi*x))"
    )
    invert = partial(
        femfg.invert,
        game, femfg.Space(cells=32), femfg.Time(horizon=_HORIZON, steps=40),
        femfg.Data(
            kind=kind, time=0.0 if kind == "value" else _FRAME,
            values=femfg.Samples(_SENSORS, readings, sigma=np.full(len(clean), sigma)),
        ),
    )  # fmt: skip
    found = invert()
    # The error bar also counts priors that fit nearly as well as the best. The chain does not.
    with mock.patch.object(PriorChoice, "alternatives", lambda self: [self.best]):
        alone = invert()
    prior = found.summary["prior"]
    spectrum = (1 + (2 * np.pi * prior["length"] * np.arange(1, 10_000)) ** 2) ** -prior["order"]
    spreads = prior["sigma"] * np.sqrt(spectrum[: len(_WAVES)] / (2 * spectrum.sum()))
    # Densities say nothing about the mean of b, which femfg then leaves out of the error bar.
    spreads = np.r_[100 * height * (kind == "value"), spreads, spreads]

    def residual(z: np.ndarray) -> np.ndarray:
        return np.r_[(_predict(kind, spreads * z) - readings) / sigma, z]

    samples, accepted = _chain(residual, len(spreads))
    chain = (spreads * samples @ _basis(_X).T).std(axis=0)
    same, stated = (run.sample("obstacle_std", _X) / chain for run in (alone, found))
    return {
        "data": f"12 readings of {kind}, {100 * level:g} % noise",
        "height of b": height,
        "std over the chain's, same prior": f"{same.min():.2f} to {same.max():.2f}",
        "as stated": f"{stated.min():.2f} to {stated.max():.2f}",
        "accepted %": 100 * accepted,
    }


def against_mcmc(folder: Path) -> Rows:
    """The standard deviation of b at 40 points of a 1D game, beside that of 1,000 samples."""
    yield _compare("value", 0.02, 1.0)


BENCHMARKS = (against_mcmc,)
