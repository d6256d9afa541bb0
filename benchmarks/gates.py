"""Calibrate on one measured gate, and forecast the others.

`--measured FOLDER` holds b100.txt and so on, from the Pedestrian Dynamics Data Archive of
Forschungszentrum Jülich, doi:10.34735/ped.2006.2. A file's name is its gate's width in centimetres.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

import femfg
from benchmarks.games import Rows, example, invert, measured_file

_RATE, _FITTED = 25, 140
#: x from, x to, y from and y to, in metres. x is in half widths within the gate.
_ZONES = {
    "before": [(-1, 1, -1, 0), (-1, 1, -2, -1)],
    "beside": [(-2, -1, -2, 0), (1, 2, -2, 0)],
    "in": [(-1, 1, 0, 1.5), (-1, 1, 1.5, 3)],
}


def gate_case(file: Path, *overrides: str) -> femfg.Case:
    """The example's case, with the width, the crowd and the tracks of this run."""
    rows, half = np.loadtxt(file), int(file.stem[1:]) / 200
    case = example("gates", *overrides)
    data = case.data[0].replace(
        file=file, frame_rate=_RATE, scale=0.01, start=rows[:, 1].min() / _RATE - 1
    )
    # The horizon keeps its ratio to the time that a flow in proportion to width would take.
    horizon = round(case.time.horizon * max(0.7 / half, 0.8))
    return replace(
        case, data=(data,), time=case.time.replace(horizon=horizon),
        space=case.space.replace(polygon=case.space.polygon.replace("0.7 ", f"{half} ")),
        game=case.game.replace(
            mass=len(np.unique(rows[:, 0])), lines={"gate": f"LINESTRING ({half} 0, -{half} 0)"}
        ),
    )  # fmt: skip


def _measured(case: femfg.Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.loadtxt(case.data[0].file)
    return rows[:, 0], rows[:, 1] / _RATE - case.data[0].start, rows[:, 2:4] / 100


def _measured_time(case: femfg.Case) -> float:
    """By when 90 % have entered the gate."""
    ids, times, points = _measured(case)
    inside = points[:, 1] > 0
    return float(
        np.quantile(
            [times[inside & (ids == i)].min() for i in np.unique(ids[inside])],
            0.9,
            method="inverted_cdf",
        )
    )


def _mean_density(solved: femfg.Solution, box: tuple[float, ...], time: float) -> float:
    shares = (np.indices((12, 24)).reshape(2, -1).T + 0.5) / (12, 24)
    points = np.array(box[::2]) + shares * np.subtract(box[1::2], box[::2])
    return float(np.nanmean(solved.sample("density", points, time)))


def _forecast_time(solved: femfg.Solution) -> float:
    entered = np.divide(solved.summary["lines"]["gate"], solved.summary["population"][0])
    return float(np.interp(0.9, np.maximum.accumulate(entered), solved.times))


def _density_errors(solved: femfg.Solution, case: femfg.Case, half: float) -> dict[str, float]:
    """Over all zones of a kind and all steps. A measurement is the mean over one step."""
    (_, times, points), step, errors = _measured(case), solved.times[1], {}
    for name, boxes in _ZONES.items():
        pairs = []
        for box in np.array(boxes) * ([half, half, 1, 1] if name == "in" else 1):
            within = times[((box[::2] < points) & (points < box[1::2])).all(axis=1)]
            weight = np.diff(np.unique(times)).min() / (step * np.prod(box[1::2] - box[::2]))
            pairs += [
                (weight * np.sum(np.abs(within - t) < step / 2), _mean_density(solved, box, t))
                for t in solved.times
            ]
        measured, modelled = np.transpose(pairs)
        errors[f"density {name} the gate %"] = float(
            100 * np.linalg.norm(modelled - measured) / np.linalg.norm(measured)
        )
    return errors


def forecasts(found: femfg.Solution, files: list[Path], **options: int) -> Rows:
    (fitted,) = (gate_case(file) for file in files if file.stem == f"b{_FITTED}")
    for file in files:
        case, width = gate_case(file), int(file.stem[1:])
        solved = femfg.forecast(
            found, case.game, case.space, case.time, case.data, solver=case.solver, **options
        )
        measured, time = _measured_time(case), _forecast_time(solved)
        in_proportion = _measured_time(fitted) * _FITTED / width * case.game.mass / fitted.game.mass
        yield {
            "width m": width / 100,
            "measured s": measured,
            "forecast s": time,
            "off %": 100 * (time / measured - 1),
            "std of egress s": solved.summary["egress"]["90"]["std"],
            "flow in proportion %": 100 * (in_proportion / measured - 1),
            **_density_errors(solved, case, width / 200),
        }


def gate_forecasts(folder: Path, measured: Path) -> Rows:
    """The time by which 90 % have entered the gate, after a fit to the gate of 1.4 m alone."""
    file = measured_file(measured, f"b{_FITTED}.txt")
    found = invert(gate_case(file))
    print(found.summary["parameters"], found.summary["law"], flush=True)
    found.save(folder / "gate")
    yield from forecasts(found, sorted(file.parent.glob("b[0-9][0-9][0-9].txt")))


def gate_series(folder: Path, measured: Path) -> Rows:
    """The same for 1.2 and 1.8 m, after a fit to the gates of 1.0, 1.4 and 2.0 m together."""
    speed = femfg.Parameter(
        of="m", knots=[0, 1, 1.5, 2, 2.5, 3, 4, 6], guess="1.3*exp(-(m/4)^1.5) + 0.01",
        lower=0.01, monotone="decreasing",
    )  # fmt: skip
    laws = {
        "curve": {"parameters": {"f": speed}, "speed": "f(m)"},
        "three numbers": {},
    }
    for law, keys in laws.items():
        cases = {}
        for name in ("b100", "b120", "b140", "b180", "b200"):
            case = gate_case(measured_file(measured, f"{name}.txt"))
            cases[name] = replace(case, game=case.game.replace(**keys))
        found = femfg.invert_jointly({name: cases[name] for name in ("b100", "b140", "b200")})
        for name, solution in found.items():
            solution.save(folder / f"gates-{law.split()[0]}" / name)
            print(name, solution.summary["warnings"], flush=True)
        print(
            {key: solution.summary[key] for key in ("parameters", "series", "seconds")}, flush=True
        )
        for name in ("b120", "b180"):
            case = cases[name]
            solved = femfg.forecast(found, case.game, case.space, case.time, solver=case.solver)
            observed, time = _measured_time(case), _forecast_time(solved)
            yield {
                "speed": law,
                "width m": int(name[1:]) / 100,
                "measured s": observed,
                "forecast s": time,
                "off %": 100 * (time / observed - 1),
                "std of egress s": solved.summary["egress"]["90"]["std"],
            }


BENCHMARKS = (gate_forecasts, gate_series)
