"""How the result fits sightings: by counts in zones, which the fit itself never used."""

import numpy as np

from femfg.arrays import Array
from femfg.data.records import Fit
from femfg.diagnostics.report import Report
from femfg.game.fields import Fields
from femfg.inverse.misfit import Term
from femfg.inverse.observations.point_process import PointProcess
from femfg.results.summary import Block

#: Counts contradict the game if their χ² is so many times what chance and repeats account for,
#: and they are off by more than this share.
_FAR, _NEGLIGIBLE = 4.0, 0.1


def report_sightings(report: Report, term: Term, fields: Fields, fitted: bool) -> Block:
    seen, prediction, system = term.comparison, term.predict(fields), term.observation.system
    assert isinstance(seen, PointProcess)
    census, symbol = seen.in_three_parts(prediction), term.observation.symbol
    for part, counts in enumerate(zip(census.seen, census.expected, strict=True)):
        first, last = seen.frames[seen.parts == part][[0, -1]]
        when = f", t = {first:.3g}" + f" to {last:.3g}" * bool(last > first)
        report.fits.append(
            Fit(symbol + when * (not system.grid.stationary), census.centres, *counts)
        )
    repeats = seen.sigma**2
    if fitted and _contradict(census.seen, census.expected, repeats):
        report.unexplained = True
        report.warnings.append(
            f"The {symbol} lie where the game does not put its agents, by far more than chance. "
            "Check the game, and that the view is where agents could be seen."
        )
    frames = seen.census(prediction, 1)
    varies = system.doors.doors or system.switches or isinstance(term.observation.data.view, str)
    if fitted and varies and _contradict(frames.seen, frames.expected, repeats):
        report.warnings.append(
            f"The number of {symbol} changes from frame to frame in a way that the game does not "
            "explain. If the chance of being seen changed, give each sample a block of its own."
        )
    if repeats > 1:
        report.notes.append(
            f"Of the {symbol}, about {repeats:.2g} frames in a row are worth one, as they show the "
            "same agents. The error bars count that."
        )
    return {
        "readings": seen.count,
        "frames": len(seen.frames),
        "left_out": seen.left_out,
        "log_score": seen.log_score(prediction),
    }


def _contradict(seen: Array, expected: Array, repeats: float) -> bool:
    squares = np.sum((seen - expected) ** 2 / (np.maximum(seen, expected) + 1))
    freedom = max(int(np.sum(seen + expected > 1)), 5)
    large = np.linalg.norm(seen - expected) > _NEGLIGIBLE * np.linalg.norm(seen)
    return bool(large and squares > _FAR * repeats * freedom)
