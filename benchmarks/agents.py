"""Agents in a game of the Fourier solver. Like that solver, this shares nothing with femfg."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import resample

from benchmarks.fourier import Solution

#: The velocity is interpolated linearly, on a grid that is this much finer than the solver's.
_FINER = 4


def simulate(
    game: Solution, diffusion: float, horizon: float, agents: int, samples: int, seed: int,
    mobility: Callable = lambda m: 1.0, substeps: int = 20,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Ids, times and positions on the unit torus, for dX = −mobility(m) ∇u dt + √(2ε) dW."""
    random, dimension = np.random.default_rng(seed), len(game.shape)
    fine, dt = _FINER * np.array(game.shape), horizon / (samples * substeps)

    def refined(field: np.ndarray) -> np.ndarray:
        field = field.reshape(game.shape)
        for axis, size in enumerate(fine):
            field = resample(field, size, axis=axis)
        return field

    weights = refined(game.density(0.0)).ravel().clip(0)
    cells = np.unravel_index(random.choice(len(weights), agents, p=weights / weights.sum()), fine)
    x = (np.transpose(cells) + random.uniform(-0.5, 0.5, (agents, dimension))) / fine
    waves = np.ix_(*(2j * np.pi * np.fft.fftfreq(size, 1 / size) for size in game.shape))
    path = [x % 1]
    for step in range(samples * substeps):
        time = (step + 0.5) * dt
        spectrum = np.fft.fftn(game.value(time).reshape(game.shape))
        ease = mobility(game.density(time).reshape(game.shape))
        flow = [refined(-ease * np.fft.ifftn(k * spectrum).real) for k in waves]
        drift = [map_coordinates(v, (x * fine).T, order=1, mode="grid-wrap") for v in flow]
        x = x + dt * np.transpose(drift) + np.sqrt(2 * diffusion * dt) * random.normal(size=x.shape)
        if (step + 1) % substeps == 0:
            path.append(x % 1)
    times = np.tile(np.linspace(0, horizon, samples + 1), agents)
    points = np.swapaxes(path, 0, 1).reshape(-1, dimension)
    return np.repeat(np.arange(agents), samples + 1), times, points
