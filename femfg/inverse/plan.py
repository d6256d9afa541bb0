"""Deciding, from the data, how an inversion is run."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from femfg.equations.system import System
from femfg.errors import InputError
from femfg.inverse.observations import observation
from femfg.inverse.observations.base import Manner, Observation
from femfg.model.noise import apparent_noise
from femfg.model.problem import Problem
from femfg.model.readings import Readings

_FEW = 30
#: Noise is harmful if it would make up this fraction of b.
_HARMFUL = 2e-3


@dataclass(frozen=True)
class Plan:
    method: Literal["policy", "direct"]
    criterion: Literal["none", "given", "discrepancy", "cross-validation"]
    #: γ, unless it is to be searched for.
    gamma: float | None
    manner: Manner
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def wavenumbers(system: System) -> tuple[float, float]:
    """The longest and the shortest wave that the space holds."""
    domain = system.space.domain
    spacing = (system.calculus.volume / system.space.dofs) ** (1 / domain.dimension)
    return 2 * np.pi / domain.size.max(), np.pi / spacing


def make_plan(system: System, problem: Problem) -> Plan:
    case, notes, warnings = problem.case, [], []
    observed = [observation(system, data) for data in case.data]
    method = case.inverse.method or "policy"
    if case.inverse.method is None and any(o.direct_only for o in observed):
        method = "direct"
        notes.append("The direct method was chosen, because there are density data.")

    complete, noisy = True, False
    for block, source in zip(observed, problem.data, strict=True):
        if isinstance(source, Readings):
            complete &= source.axes is not None
            if source.missing:
                total = source.missing + len(source.samples.values)
                notes.append(
                    f"{source.samples.source}: {source.missing} of {total} readings are missing."
                )
            if not block.data.noise and (level := _harmful_noise(system, block, source)):
                noisy = True
                warnings.append(
                    f"{source.samples.source} looks noisy or under-resolved, by about {level:.2g} "
                    "of its RMS, but states no noise. Set data.noise if you know it."
                )
    readings = sum(
        len(s.samples.values) if isinstance(s, Readings) else np.inf for s in problem.data
    )
    stated = any(data.noise for data in case.data)

    if (gamma := case.inverse.regularization) == "auto":
        if complete and not (stated or noisy):
            return Plan(method, "none", 0.0, "whitened", tuple(notes))
        criterion: Literal["discrepancy", "cross-validation"] = (
            "discrepancy" if all(data.noise for data in case.data) else "cross-validation"
        )
        if criterion == "cross-validation" and readings < _FEW:
            warnings.append(
                f"{readings} readings are too few to tell noise from signal, so γ may be far off. "
                "Set data.noise if you know it."
            )
        return Plan(method, criterion, None, "pointwise", tuple(notes), tuple(warnings))
    if gamma == 0 and not complete and readings < system.space.dofs:
        raise InputError(
            f"inverse.regularization: {readings} readings cannot fix {system.space.dofs} "
            'unknowns without it. Set it to "auto" or to a positive number.'
        )
    if gamma == 0 and (stated or noisy):
        warnings.append("The data are noisy and regularization is 0, so b may be mostly noise.")
    pointwise = not complete or (gamma > 0 and (stated or noisy))
    manner: Manner = "pointwise" if pointwise else "fields" if gamma else "whitened"
    return Plan(method, "given", gamma, manner, tuple(notes), tuple(warnings))


def _harmful_noise(system: System, observed: Observation, readings: Readings) -> float:
    """The relative noise that a grid shows, if inverting it as it is would spoil b."""
    if readings.axes is None or not (sigma := apparent_noise(readings)):
        return 0.0
    longest, shortest = wavenumbers(system)
    sampled = np.pi * max(len(axis) / np.ptp(axis) for axis in readings.axes)
    values = readings.samples.values
    amplification = observed.gain(longest) / observed.gain(min(shortest, sampled))
    harmful = sigma * amplification > _HARMFUL * values.std()
    return float(sigma / np.sqrt(np.mean(values**2))) if harmful else 0.0
