"""Fits to tracks, measured and simulated, and numbers that are recovered together with b."""

from pathlib import Path

import numpy as np

import femfg
from benchmarks import error_bars, fourier
from benchmarks.games import REFERENCE, Rows, example, invert, measured_file, reference

#: Frames in a second, and the y beyond which a person has left.
_RATE, _GATE = 25, -1.1
_ANONYMOUS = ("data.kind=positions",)
_CONGESTED = (
    "parameters.k={guess=0.1, lower=0.0}",
    "game.hamiltonian=p^2/(2*(1 + k*sqrt(m^2 + 0.01)))",
)


def _steps(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, time and displacement of each whole second's walk that ends in the room."""
    rows = rows[rows[:, 1] % _RATE == 0]
    start, end = rows[:-1], rows[1:]
    keep = (start[:, 0] == end[:, 0]) & (end[:, 3] > _GATE)
    return start[keep, 2:4], start[keep, 1] / _RATE, (end - start)[keep, 2:4]


def _baselines(seen: np.ndarray, unseen: np.ndarray) -> dict[str, float]:
    """Simple predictors, each with its best setting for the unseen people."""
    (x, t, moves), (new_x, new_t, new_moves) = _steps(seen), _steps(unseen)
    towards = np.array([0, _GATE]) - new_x
    towards /= np.linalg.norm(towards, axis=1, keepdims=True)
    apart = ((new_x[:, None] - x) ** 2).sum(axis=2)

    def kernel(width: float, duration: float) -> float:
        exponent = apart / width**2 + ((new_t[:, None] - t) / duration) ** 2
        weights = np.exp((exponent.min(axis=1, keepdims=True) - exponent) / 2)
        return _score(weights @ moves / weights.sum(axis=1, keepdims=True), new_moves)

    widths = 0.15, 0.2, 0.3, 0.4, 0.6
    return {
        "straight": _score(towards * np.mean((towards * new_moves).sum(axis=1)), new_moves),
        "kernel (x, y)": min(kernel(width, np.inf) for width in widths),
        "kernel (x, y, t)": min(kernel(w, d) for w in widths for d in (1, 2, 4, 8, 16)),
    }


def _score(predicted: np.ndarray, moves: np.ndarray) -> float:
    return float(((predicted - moves) ** 2).sum() / (moves**2).sum())


def bottleneck(folder: Path, measured: Path) -> Rows:
    """Fit half of the people, and predict the others' one-second displacements."""
    rows = np.loadtxt(measured_file(measured, "040_c_56_h-.txt"))
    rows = rows[rows[:, 1] % 5 == 0]
    odd = rows[:, 0] % 2 == 1
    for name, seen, overrides in [
        ("odd ids", odd, ()),
        ("even ids", ~odd, ()),
        ("odd ids, view", odd, ("data.view=true",)),
        ("even ids, view", ~odd, ("data.view=true",)),
        ("odd ids, removed", odd, _ANONYMOUS),
        ("even ids, removed", ~odd, _ANONYMOUS),
        ("odd ids, congestion", odd, _CONGESTED),
        ("even ids, congestion", ~odd, _CONGESTED),
    ]:
        case = example("bottleneck", *overrides)
        tracks = femfg.Tracks(rows[seen, 0], rows[seen, 1] / _RATE, rows[seen, 2:4])
        try:
            found = invert(case, case.data[0].replace(file=None, values=tracks))
        except femfg.NotConvergedError as error:
            found, name = error.solution, f"{name}, not converged"
        x, t, moves = _steps(rows[~seen])
        predicted = np.zeros_like(x)
        for time in np.unique(t):
            predicted[t == time] = found.sample("velocity", x[t == time], time)
        inside = rows[rows[:, 3] > _GATE, 1]
        counts = [np.sum(inside == round(_RATE * time)) for time in found.times]
        yield {
            "fitted to": name,
            "femfg": _score(predicted, moves),
            **_baselines(rows[seen], rows[~seen]),
            "head count off by": float(abs(np.subtract(found.summary["population"], counts)).max()),
            "parameters": _parameters(found),
            **{key: found.summary[key] for key in ("method", "iterations", "seconds")},
        }


def _parameters(found: femfg.Solution) -> str:
    fits = found.summary["parameters"].items()
    return ", ".join(
        f"{name} = {fit['value'] or np.nan:.4g} ± {fit['std'] or np.nan:.1g}" for name, fit in fits
    )


def parameters(folder: Path) -> Rows:
    """hills2d with wrong guesses. The truth is eps = 0.3, c = 1, and an exponent a = 0.5."""
    files, game = REFERENCE / "hills2d", fourier.CASES["hills2d"]
    for eps, c, time in ((0.6, 0.5, 0.2), (0.15, 2.0, 1)):
        guesses = f"parameters.eps={{guess={eps}}}", f"parameters.c={{guess={c}}}"
        case = reference("hills2d", *guesses, "game.diffusion=eps", "game.coupling=c*m^2")
        density = femfg.Data(kind="density", time=time, file=files / f"density_t{time}.csv")
        yield _row(f"exact u(·,0) and m(·,{time})", invert(case, [*case.data, density]), False)

    case = reference("hills2d", "parameters.eps={guess=0.6}", "game.diffusion=eps")
    yield _row("20,000 tracks", invert(case, error_bars.tracks(fourier.solve(**game), 20_000, 0)))

    def mobility(m: np.ndarray) -> np.ndarray:
        return (1 + m) ** -0.5

    case = reference("hills2d", "parameters.a={guess=1.0}", "game.hamiltonian=p^2/(2*(1+m)^a)")
    congested = fourier.solve(**game, mobility=mobility)
    for seed in range(3):
        tracks = error_bars.tracks(congested, 20_000, seed, mobility=mobility)
        yield _row("20,000 tracks, H = p²/2(1+m)^a", invert(case, tracks))


def _row(name: str, found: femfg.Solution, centred: bool = True) -> dict:
    error, stated, _ = error_bars.judge(found, centred)
    return {"data": name, "found": _parameters(found), "b %": 100 * error, "stated %": 100 * stated}


BENCHMARKS = (parameters,)
