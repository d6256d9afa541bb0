"""Choosing the weight γ of the penalty from a curve of trials."""

import math
from dataclasses import dataclass
from typing import Literal, TypedDict

import numpy as np

_DECADE = 10.0
#: A fit with more degrees of freedom per sensor all but interpolates. A lower γ then changes b
#: little, and soon leaves the problem too ill-conditioned to solve.
_INTERPOLATING = 0.6


class Trial(TypedDict):
    """The fit for one γ. It goes into checkpoints and summaries as it is."""

    regularization: float
    #: The weighted RMS residual, in units of the stated noise if there is any.
    residual: float
    #: The fit's degrees of freedom, as a share of the readings.
    absorbed: float
    #: The residual of the block that fits worst, over what noise alone would leave.
    discrepancy: float
    #: Generalised cross-validation: an estimate of the error in predicting a new reading.
    score: float


def make_trial(gamma: float, residual: float, worst: float, absorbed: float) -> Trial:
    left = max(1 - absorbed, 1e-6)
    # Plain cross-validation, residual/left, seeks the best fit of u. b is two derivatives rougher,
    # and does best if a degree of freedom counts twice. This factor does that while they are few,
    # and stays finite so that exact readings can be fitted closely.
    caution = (1 - absorbed / 2) ** -2
    return {
        "regularization": gamma,
        "residual": residual,
        "absorbed": absorbed,
        "discrepancy": worst / math.sqrt(left),
        "score": caution * residual / left,
    }


def flattens(gamma: float, trials: list[Trial]) -> bool:
    """Whether a search chose a γ that about halves even the lowest eigenmode of b."""
    return bool(trials) and gamma > trials[0]["regularization"] / _DECADE


@dataclass(frozen=True)
class Search:
    """Lowers γ by decades from `start`, to `stop` at most.

    The discrepancy principle stops where the residual meets the noise. Cross-validation stops at
    its minimum. It also ends a search for a noise level that cannot be reached.
    """

    criterion: Literal["discrepancy", "cross-validation"]
    start: float
    stop: float
    #: Sensors per reading. One that is read at several times tells little more of b's details.
    sensors: float

    def next(self, trials: list[Trial]) -> float | None:
        """The γ to try next, or None if the trials suffice."""
        if not trials:
            return self.start
        last = trials[-1]
        scores = [trial["score"] for trial in trials]
        # While the fit is almost constant its score is flat, and may wobble.
        past_minimum = last["score"] > min(scores) and (
            min(scores) < 0.9 * scores[0] or last["score"] > 1.02 * min(scores)
        )
        if self._meets_noise(last) or past_minimum or last["regularization"] <= self.stop:
            return None
        if last["absorbed"] > _INTERPOLATING * self.sensors:
            return None
        return last["regularization"] / _DECADE

    def choose(self, trials: list[Trial]) -> float:
        logs = np.log([trial["regularization"] for trial in trials])
        best = int(np.argmin([trial["score"] for trial in trials]))
        choice = logs[best]
        if 0 < best < len(trials) - 1:
            around = slice(best - 1, best + 2)
            a, b, _ = np.polyfit(logs[around], np.log([t["score"] for t in trials[around]]), 2)
            choice = -b / (2 * a) if a > 0 else choice
        if len(trials) > 1 and self._meets_noise(trials[-1]):
            above, below = (math.log(trial["discrepancy"] + 1e-300) for trial in trials[-2:])
            choice = max(choice, np.interp(0.0, [below, above], [logs[-1], logs[-2]]))
        return float(np.exp(choice))

    def _meets_noise(self, trial: Trial) -> bool:
        return self.criterion == "discrepancy" and trial["discrepancy"] <= 1
