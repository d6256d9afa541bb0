"""Games of several populations: their accuracy, their cost, and two measured streams."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

import femfg
from benchmarks.games import REFERENCE, Rows, invert, measured_file, solve, table

#: For each population of the manufactured game: ε, κ, and the amplitude and phase of its waves.
_MADE = {"a": (0.1, 0.07, 0.6, 0.0), "b": (0.06, 0.05, 0.4, 2.0)}
_HORIZON = 0.5


def _relative(found: np.ndarray, true: np.ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def _factors(name: str, time: object) -> list[tuple[str, str]]:
    """For each axis, the wave w and its slope. m is the product of the factors 1 + w."""
    eps, kappa, size, phase = _MADE[name]
    amplitude = f"{size}*exp(-4*pi^2*{eps - kappa}*{time})"
    angles = f"2*pi*x + {phase}", f"2*pi*y + {1 - phase}"
    return [(f"{amplitude}*cos({a})", f"2*pi*{amplitude}*sin({a})") for a in angles]


def _density(name: str, time: object) -> str:
    return "*".join(f"(1 + {wave})" for wave, _ in _factors(name, time))


def manufactured_game() -> femfg.Game:
    """With u = −κ log m, each m solves a heat equation. b is what the HJB equation then needs."""
    tables = {}
    for (name, (eps, kappa, *_)), other in zip(_MADE.items(), reversed(_MADE), strict=True):
        bend = " + ".join(f"(-4*pi^2*{w}/(1 + {w}))" for w, _ in _factors(name, "t"))
        slope = " + ".join(f"({s}/(1 + {w}))^2" for w, s in _factors(name, "t"))
        tables[name] = {
            "diffusion": eps,
            "coupling": f"m + 0.5*m_{other}",
            "initial_density": _density(name, 0),
            "terminal_cost": f"-{kappa}*log({_density(name, _HORIZON)})",
            "obstacle": f"{kappa * (2 * eps - kappa)}*({bend})"
            f" + {kappa**2 / 2 - eps * kappa}*({slope})"
            f" - {_density(name, 't')} - 0.5*{_density(other, 't')}",
        }
    return femfg.Game(populations=tables)


def manufactured_errors(cells: int, degree: int, steps: int, scheme: str) -> dict[str, float]:
    """The largest over the populations, of u at t = 0 and of m at the horizon."""
    space = femfg.Space(cells=(cells, cells), degree=degree)
    time = femfg.Time(horizon=_HORIZON, steps=steps, scheme=scheme)
    found, errors = femfg.solve(manufactured_game(), space, time), []
    points = np.random.default_rng(0).random((2000, 2))
    for name, (eps, kappa, size, phase) in _MADE.items():
        waves = size * np.cos(2 * np.pi * points + [phase, 1 - phase])
        first, last = (
            np.prod(1 + np.exp(-4 * np.pi**2 * (eps - kappa) * t) * waves, 1) for t in (0, _HORIZON)
        )
        u, m = (found.sample(field, points, population=name) for field in ("value", "density"))
        errors.append((_relative(u, -kappa * np.log(first)), _relative(m, last)))
    u, m = np.max(errors, axis=0)
    return {
        "u": u,
        "m": m,
        "mass": max(p["mass_error"] for p in found.summary["populations"].values()),
    }


def population_orders(_: Path) -> Rows:
    """A manufactured game of two populations in 2D. The order is from the row before."""
    for study in (
        [(cells, 1, 80, "second-order") for cells in (16, 32, 64)],
        [(cells, 2, 160, "second-order") for cells in (8, 16, 32)],
        [(24, 3, steps, "euler") for steps in (20, 40, 80)],
        [(24, 3, steps, "second-order") for steps in (10, 20, 40)],
    ):
        last = None
        for settings in study:
            errors = manufactured_errors(*settings)
            orders = {f"order of {k}": np.log2(last[k] / errors[k]) if last else "" for k in "um"}
            yield (
                dict(zip(("cells", "degree", "steps", "scheme"), settings, strict=True))
                | errors
                | orders
            )
            last = errors


def passing_streams(*overrides: str) -> femfg.Case:
    return femfg.read_case(REFERENCE / "counterflow1d" / "case.toml", overrides)


def field_errors(found: femfg.Solution) -> dict[str, float]:
    """Against the reference, the largest over populations and times."""
    errors = {"value": 0.0, "density": 0.0}
    for name in ("east", "west"):
        for field, time in (("value", 0), ("density", 1), ("density", 2)):
            x, true = table("counterflow1d", f"{field}_{name}_t{time}")
            error = _relative(found.sample(field, x, time, population=name), true)
            errors[field] = max(errors[field], error)
    return errors


def population_reference(_: Path) -> Rows:
    """Two streams that pass in a corridor, from an independent solver. The true k is 1.5."""
    (x, true), truth = table("counterflow1d", "obstacle"), 'game.obstacle={file="obstacle.csv"}'
    errors = field_errors(solve(passing_streams(truth)))
    yield {
        "run": "forward",
        "method": "",
        "result": "u {value:.3%}; m {density:.3%}".format(**errors),
    }
    for name, overrides in {
        "b": (),
        "b and k, guessed 3": ("parameters.k={guess=3.0}",),
        "a b for each": ("inverse.obstacle=each",),
    }.items():
        found = invert(passing_streams(*overrides))
        error = max(
            _relative(found.sample("obstacle", x, population=p), true) for p in ("east", "west")
        )
        k = "".join(
            "; k = {value:.4f} ± {std:.4f}".format(**e)
            for e in found.summary["parameters"].values()
        )
        yield {"run": name, "method": found.summary["method"], "result": f"b {error:.3%}{k}"}


def _cost(count: int, method: str) -> tuple[float, float]:
    """Seconds for an iteration, and the megabytes beyond those of a tiny solve."""
    tables = {
        f"p{k}": {
            "initial_density": f"exp(cos(2*pi*(x + {k / 8 + 0.01})))",
            "terminal_cost": f"0.1*sin(2*pi*(y + {k / 8 + 0.01}))",
        }
        for k in range(count)
    }
    game = femfg.Game(
        populations=tables, diffusion=0.2, hamiltonian="p^2/(2 + m_all)", coupling="0.5*m_all",
        mass=1 / count, obstacle="sin(2*pi*x)*cos(2*pi*y)",
    )  # fmt: skip
    time, solver = femfg.Time(horizon=0.5, steps=50), femfg.Solver(method=method)
    femfg.solve(game, femfg.Space(cells=(3, 3), degree=2), time, solver=solver)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    history = femfg.solve(game, femfg.Space(cells=(40, 40), degree=2), time, solver=solver).summary[
        "history"
    ]
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return (history[-1]["seconds"] - history[0]["seconds"]) / (len(history) - 1), grown / 1e3


def many_populations(_: Path) -> Rows:
    """Crowds that feel m_all in H and in F, on 6,400 nodes and 50 steps. Ratios are to one."""
    for method in ("policy", "newton"):
        unit = None
        for count in (1, 2, 4, 8):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                cost = np.array(pool.submit(_cost, count, method).result())
            unit = cost if unit is None else unit
            seconds, memory = cost / unit / count
            yield {
                "method": method,
                "populations": count,
                "time each": seconds,
                "memory each": memory,
            }


#: Frames in a second, the corridor's width and half its length, and the runs.
_RATE, _WIDTH, _END = 16, 3.6, 4.0
_RUNS = "bo-360-090-090.txt", "bo-360-050-050.txt"


def _walkers(measured: Path, run: str) -> np.ndarray:
    """Rows of id, t, x and y, four a second."""
    rows = np.loadtxt(measured_file(measured, run))[:, :4]
    rows = rows[rows[:, 1] % 4 == 0] / [1, _RATE, 100, 100]
    return rows - [0, np.floor(rows[:, 1].min()), 0, 0]


def corridor(rows: np.ndarray, share: float = 1.0) -> femfg.Case:
    """The tracks are this `share` of all, so that m counts for that much more."""
    doors = [
        femfg.Boundary(population=name, kind=kind, where=f"{sign * way}*y > {_END - 0.01}")
        for name, way in (("north", 1), ("south", -1))
        for kind, sign in (("entrance", -1), ("exit", 1))
    ]
    game = femfg.Game(
        parameters={
            "eps": femfg.Parameter(guess=0.02),
            "c": femfg.Parameter(guess=0.05, lower=0.0),
            "k": femfg.Parameter(guess=0.2, lower=0.0),
        },
        populations={
            name: {"coupling": f"(c*m + k*m_{other})/{share}"}
            for name, other in (("north", "south"), ("south", "north"))
        },
        diffusion="eps", initial_density=0, mass="as given", terminal_cost="1.3*distance",
        boundary=doors,
    )  # fmt: skip
    space = femfg.Space(
        origin=(0, -_END), size=(_WIDTH, 2 * _END), cells=(12, 20), periodic=False, degree=1,
        stabilization="upwind",
    )  # fmt: skip
    horizon = np.ceil(rows[:, 1].max())
    tracks = femfg.Tracks(rows[:, 0], rows[:, 1], rows[:, 2:])
    return femfg.Case(
        game, space, femfg.Time(horizon=horizon, steps=int(horizon), scheme="euler"),
        (femfg.Data(kind="tracks", values=tracks, interval=1.0),), femfg.Inverse(positive=True),
        femfg.Solver(tolerance=1e-5),
    )  # fmt: skip


def _steps(rows: np.ndarray, way: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The place, time and displacement of each whole second of one stream in the corridor."""
    ids, first = np.unique(rows[:, 0], return_index=True)
    rows = rows[np.isin(rows[:, 0], ids[way * rows[first, 3] < 0]) & (rows[:, 1] % 1 == 0)]
    inside = (np.abs(rows[:, 3]) < _END) & (np.abs(rows[:, 2] - _WIDTH / 2) < _WIDTH / 2)
    kept = np.flatnonzero((np.diff(rows[:, 0]) == 0) & inside[1:] & inside[:-1])
    return rows[kept, 2:], rows[kept, 1], rows[kept + 1, 2:] - rows[kept, 2:]


def _scores(run: str, found: femfg.Solution, seen: np.ndarray, unseen: np.ndarray) -> Rows:
    """Mean squared errors of one-second displacements, in cm²; and where each stream keeps."""
    across = np.linspace(0, _WIDTH, 37)
    for name, way in (("north", 1), ("south", -1)):
        (x, _, moves), (new_x, new_t, new_moves) = _steps(seen, way), _steps(unseen, way)
        predicted, apart = np.zeros_like(new_x), ((new_x[:, None] - x) ** 2).sum(axis=2)
        for time in np.unique(new_t):
            predicted[new_t == time] = found.sample(
                "velocity", new_x[new_t == time], time, population=name
            )
        kernels = (
            np.exp((apart.min(1, keepdims=True) - apart) / (2 * w**2)) for w in (0.3, 0.6, 1.2, 2.4)
        )
        rivals = [weights @ moves / weights.sum(1, keepdims=True) for weights in kernels]
        errors = [
            1e4 * ((x - new_moves) ** 2).sum(1).mean() for x in (predicted, moves.mean(0), *rivals)
        ]
        middle = np.column_stack([across, 0 * across])
        density = sum(found.sample("density", middle, t, population=name) for t in found.times)
        yield {
            "run": run, "stream": name, "femfg": errors[0], "kernel (x, y)": min(errors[2:]),
            "mean step": errors[1], "mean x": density @ across / density.sum(),
            "measured x": new_x[np.abs(new_x[:, 1]) < 1, 0].mean(),
        }  # fmt: skip


def counterflow(folder: Path, measured: Path) -> Rows:
    """Fit the odd ids of the denser run. Score on its even ids, and on a forecast of the other."""
    dense, thin = (_walkers(measured, run) for run in _RUNS)
    odd = dense[:, 0] % 2 == 1
    found = invert(corridor(dense[odd], share=0.5))
    found.save(folder / "counterflow")
    found.plot(folder / "counterflow", animation=False)
    yield from _scores("held out", found, dense[odd], dense[~odd])
    other = replace(corridor(thin), inverse=femfg.Inverse())
    forecast = femfg.forecast(
        found, other.game, other.space, other.time, other.data, draws=0, solver=other.solver
    )
    yield from _scores("forecast", forecast, dense[odd], thin)


BENCHMARKS = (population_reference, population_orders, many_populations)
