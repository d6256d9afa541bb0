"""Kernels, ends, discounts, sightings and series, from data of solvers that are not femfg."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

import femfg
from benchmarks import fourier, savings
from benchmarks.gallery import ANSWERS, EXAMPLES
from benchmarks.games import Rows

_DRAWS, _GIVEN = range(20), femfg.Inverse(obstacle="given")
_LINE, _TIME = femfg.Space(cells=[32]), femfg.Time(horizon=0.4, steps=40)
_X = np.arange(100)[:, None] / 100
_GAME = femfg.Game(
    diffusion=0.1, coupling="0.5*m", obstacle="sin(2*pi*x)", terminal_cost=0, initial_density=1
)


def _covering(name: str, truth: float, fits: Iterable[femfg.Solution]) -> dict:
    values, stds = np.transpose([[*fit.summary["parameters"][name].values()] for fit in fits])
    return {
        "true": truth,
        "mean found": values.mean(),
        "their scatter": values.std(ddof=1),
        "mean std": stds.mean(),
        f"within 1.96 std, of {len(values)}": int(np.sum(np.abs(values - truth) < 1.96 * stds)),
    }


def discount_from_wealths(folder: Path, draws: range = _DRAWS, cells: int = 4000) -> Rows:
    """Huggett's discount from 5,000 wealths, which the upwind scheme drew on 20,000 cells."""
    _, wealth, shares = savings.equilibrium(0.05, 5 * cells)
    keys = ["game.discount=rho", "parameters.rho={guess=0.04}", f"space.cells=[{cells}]"]
    case = femfg.read_case(EXAMPLES / "huggett" / "case.toml", keys)

    def fit(seed: int) -> femfg.Solution:
        random = np.random.default_rng([seed, 1])
        drawn = random.choice(wealth, 5000, p=shares.clip(0) / shares.clip(0).sum())
        data = femfg.Data(kind="positions", values=drawn[:, None])
        return femfg.invert(
            case.game, case.space, case.time, data, inverse=_GIVEN, solver=case.solver
        )

    yield _covering("rho", 0.05, map(fit, draws))


def cost_from_flow(folder: Path, draws: range = _DRAWS) -> Rows:
    """The traders' cost of holding, from the closed form of their flow with a noise of 0.05."""
    keys = ["game.obstacle=phi*x^2", "parameters.phi={guess=0.3}"]
    case = femfg.read_case(EXAMPLES / "crowding" / "case.toml", keys)
    exact = np.loadtxt(ANSWERS / "crowding" / "flow.csv", delimiter=",", skiprows=1)

    def fit(seed: int) -> femfg.Solution:
        noisy = exact + [0, 0.05] * np.random.default_rng([seed, 2]).standard_normal(exact.shape)
        data = femfg.Data(kind="aggregate", name="flow", values=noisy, sigma=0.05)
        return femfg.invert(case.game, case.space, case.time, data, inverse=_GIVEN)

    yield _covering("phi", 0.1, map(fit, draws))


def _wavy(random: np.random.Generator, size: float) -> fourier.Formula:
    """A random smooth function of mean zero."""
    k = np.arange(1, 7)[:, None]
    amplitudes, phases = size * random.standard_normal((6, 1)) / k**2, random.random((6, 1))
    return lambda x, *_: (amplitudes * np.cos(2 * np.pi * (k * x[0] + phases))).sum(axis=0)


def _spectral(**changes: fourier.Formula) -> fourier.Solution:
    keys = {
        "initial_density": lambda x: 1.0,
        "terminal_cost": lambda x, m0, m: 0.0,
        "obstacle": lambda x: np.sin(2 * np.pi * x[0]),
        "coupling": lambda x, m, ms: 0.5 * m,
    }
    return fourier.solve((64,), diffusion=0.1, horizon=0.4, steps=60, **keys | changes)


def unknown_end(key: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The errors and the standard deviations of a terminal cost or of an initial density."""
    random, first = np.random.default_rng([seed, 3]), key == "initial_density"
    shape = _wavy(random, 0.5 if first else 0.15)
    truth = _spectral(**{key: (lambda x: np.exp(shape(x))) if first else shape})
    data = []
    for time in (0.02, 0.05, 0.1) if first else (0.3, 0.35, 0.4):
        points = random.random((40, 1))
        values = truth.at(truth.density(time), points) + 0.02 * random.standard_normal(40)
        samples = femfg.Samples(points, values)
        data.append(femfg.Data(kind="density", time=time, values=samples, sigma=0.02))
    field = (
        femfg.Parameter(of="space", guess=1, lower=0)
        if first
        else femfg.Parameter(of="space", guess=0)
    )
    game = _GAME.replace(parameters={"g": field}, **{key: "g"})
    found = femfg.invert(game, _LINE, _TIME, data, inverse=_GIVEN)
    wanted = truth.at(truth.density(0.0), _X) if first else shape(_X.T)
    return found.sample("g", _X) - wanted, found.sample("g_std", _X)


def unknown_ends(folder: Path) -> Rows:
    """Twenty random u(T), and as many m(0), each from 120 noisy readings of the density."""
    for key in ("terminal_cost", "initial_density"):
        errors, stds = np.swapaxes([unknown_end(key, seed) for seed in _DRAWS], 0, 1)
        yield {"unknown": key} | _sizes(errors, stds)


def _sizes(errors: np.ndarray, stds: np.ndarray) -> dict:
    return {
        "RMS error": np.sqrt(np.mean(errors**2)),
        "RMS std": np.sqrt(np.mean(stds**2)),
        "within 1.96 std": np.mean(np.abs(errors) < 1.96 * stds),
    }


def obstacle_from_sightings(seed: int, bins: Iterable[int] = ()) -> list[tuple[np.ndarray, ...]]:
    """The errors and standard deviations: from the positions, and from each histogram of them."""
    random = np.random.default_rng([seed, 4])
    truth, fine = _spectral(obstacle=(shape := _wavy(random, 1.5))), np.arange(4000)[:, None] / 4000
    seen = {}
    for time in (0.1, 0.2, 0.3):
        density = truth.at(truth.density(time), fine)
        seen[time] = (
            random.choice(fine[:, 0], 5000, p=density / density.sum())
            + random.uniform(-0.5, 0.5, 5000) / 4000
        ) % 1
    table = np.concatenate([np.column_stack([t + 0 * x, x]) for t, x in seen.items()])
    choices = [[femfg.Data(kind="positions", values=table)]]
    choices += [[_histogram(time, x, count) for time, x in seen.items()] for count in bins]
    fits = (femfg.invert(_GAME.replace(obstacle=None), _LINE, _TIME, data) for data in choices)
    return [
        (fit.sample("obstacle", _X) - shape(_X.T), fit.sample("obstacle_std", _X)) for fit in fits
    ]


def _histogram(time: float, positions: np.ndarray, bins: int) -> femfg.Data:
    counts, edges = np.histogram(positions, bins, (0, 1))
    unit, centres = bins / len(positions), (edges[1:] + edges[:-1]) / 2
    samples = femfg.Samples(centres, unit * counts, sigma=unit * np.sqrt(counts.clip(1)))
    return femfg.Data(kind="density", time=time, values=samples)


def sightings_against_histograms(folder: Path) -> Rows:
    """Twenty random b, each from 15,000 positions at three times."""
    bins = (10, 20, 40, 80)
    found = np.array([obstacle_from_sightings(seed, bins) for seed in _DRAWS])
    for name, own in zip(("positions", *bins), found.transpose(1, 2, 0, 3), strict=True):
        yield {"data, or bins": name} | _sizes(*own)


BENCHMARKS = (discount_from_wealths, cost_from_flow, unknown_ends, sightings_against_histograms)
