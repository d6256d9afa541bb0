"""Deciding, from the data, how an inversion is run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from femfg.case.data import Data
from femfg.case.game import has_exit, is_constrained, populations, sees_density
from femfg.case.series import is_spatial
from femfg.case.tracks import Tracks
from femfg.data.noise import apparent_noise
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.data.sightings import Sightings
from femfg.errors import InputError
from femfg.fem.linear.algebra import pivoting_lu
from femfg.game.coupled import CoupledSystem
from femfg.game.schur import is_elliptic
from femfg.inverse.member import Member
from femfg.inverse.observations import observation
from femfg.inverse.observations.base import MisfitNorm, Observation
from femfg.inverse.separable import separable

_FEW = 30
#: The kinds of data that have no `Observation.response`.
_FLOWS = ("velocity", "tracks")
#: Noise is harmful if it would make up this fraction of b.
_HARMFUL = 2e-3
_NEEDS_PRIOR = 'This case needs a prior, so regularization = 0 is taken as "auto".'
_NOT_LINEAR = {
    "policy": "With positive, parameters or several experiments, step (ii) alone need not have a "
    "fixed point. It is given the gradient of the full game, and a trust region.",
    "direct": "With positive, parameters or several experiments, the direct method takes "
    "Gauss–Newton steps.",
}


type Method = Literal["policy", "direct", "gauss-newton"]


@dataclass(frozen=True)
class Plan:
    method: Method
    criterion: Literal["none", "given", "discrepancy", "cross-validation", "evidence"]
    #: γ, unless it is to be chosen.
    gamma: float | None
    norm: MisfitNorm
    #: Whether the Matérn prior leads the way, to the answer or to a penalty's weight.
    bayesian: bool = False
    #: The parameters to recover.
    parameters: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: Whether the unknowns are numbers and curves alone.
    calibrates: bool = False
    #: Whether there is one experiment, whose u is linear in the unknowns.
    linear: bool = True
    #: Whether complete data see the shortest waves in b, so that no few eigenmodes can hold it.
    nodal: bool = False
    #: Whether data that state no noise show some.
    noisy: bool = False
    #: Whether Gauss–Newton takes over if policy iteration fails.
    may_change: bool = False
    #: Whether policy iteration first tries damping and continuation in ε.
    persistent: bool = True

    @property
    def frozen(self) -> bool:
        """Whether the fit takes the crowd to stand still, as step (ii) does."""
        return self.method == "policy" and self.linear


def wavenumbers(system: CoupledSystem) -> tuple[float, float]:
    """Those of the lowest and the highest eigenmode of the space."""
    return 2 * np.pi / system.space.domain.size.max(), np.pi / system.calculus.spacing


def choose_method(problems: Sequence[Problem]) -> tuple[Method, bool]:
    """The method; and whether there is one experiment, whose u is linear in the unknowns."""
    case, settings = problems[0].case, problems[0].case.inverse
    linear = settings.recovers and not (problems[1:] or settings.positive or separable(problems)[0])
    slowed = {own.name for own in populations(case.game) if sees_density(own, "hamiltonian")}
    sees_crowd = any(
        block.sees_crowd or (block.kind in _FLOWS and (block.population or "") in slowed)
        for block in case.data
    )  # fmt: skip
    frozen = linear and not (sees_crowd or is_constrained(case.game))
    return settings.method or ("policy" if frozen else "gauss-newton"), linear


def make_plan(members: Sequence[Member]) -> Plan:
    """The first of them leads."""
    problems, settings = [member.problem for member in members], members[0].problem.case.inverse
    (parameters, warnings), (method, linear) = separable(problems), choose_method(problems)
    notes = [_NOT_LINEAR[method]] if method in _NOT_LINEAR and not linear else []
    notes += [note for problem in problems for note in _missing(problem)]
    gamma = None if settings.regularization == "auto" else float(settings.regularization)
    plan = Plan(
        method, "given" if gamma else "evidence", gamma or None, "pointwise", bayesian=True,
        parameters=parameters, calibrates=not is_spatial(problems[0].case), linear=linear,
    )  # fmt: skip
    if len(members) == 1 and settings.recovers:
        plan = _for_one(members[0], plan, gamma, warnings)
    notes += [_NEEDS_PRIOR] * (plan.bayesian and gamma == 0)
    return replace(plan, notes=tuple(notes), warnings=tuple(warnings))


def _for_one(member: Member, plan: Plan, gamma: float | None, warnings: list[str]) -> Plan:
    """A single experiment whose b is unknown may be of the paper's kind."""
    system, problem, case = member.system, member.problem, member.problem.case
    observed = [observation(system, data) for data in case.data]
    pairs = list(zip(observed, problem.data, strict=True))
    files = [(block, source) for block, source in pairs if isinstance(source, Readings)]
    complete = all(source.axes is not None for _, source in files)
    stated = [_states_noise(block.data, source) for block, source in pairs]
    noisy = [
        f"{source.samples.source} looks noisy or under-resolved, by about {level:.2g} of its RMS, "
        "but states no noise. Set data.noise if you know it."
        for block, source in files
        if not _states_noise(block.data, source)
        and (level := _harmful_noise(system, block, source))
    ]
    exact = complete and not (any(stated) or noisy)
    readings = sum(len(s.samples.values) if isinstance(s, Readings) else np.inf for _, s in pairs)
    if gamma == 0 and not complete and readings < system.space.dofs:
        raise InputError(
            f"inverse.regularization: {readings} readings cannot fix {system.space.dofs} "
            'unknowns without it. Set it to "auto" or to a positive number.'
        )
    warnings += noisy
    if gamma is None and not all(stated) and readings < _FEW:
        warnings.append(
            f"{readings} readings are too few to tell noise from signal, so b may be far off. "
            "Set data.noise if you know it."
        )

    plain = not plan.parameters and _is_plain(problem)
    may_change = not case.inverse.method and case.solver.acceleration != "none" and plan.frozen
    persistent = not may_change or (plain and not system.congested)
    plan = replace(plan, noisy=bool(noisy), may_change=may_change, persistent=persistent)
    tikhonov = partial(replace, plan, bayesian=False, gamma=gamma)
    if complete and plan.linear and plan.method == "gauss-newton" and _sees_short_waves(member):
        if exact and not gamma and not files:  # A file's readings have the error of another grid.
            return tikhonov(criterion="none", gamma=0.0, nodal=True)
        if gamma or (all(stated) and case.inverse.penalty != "auto"):
            return tikhonov(criterion="given" if gamma else "discrepancy", nodal=True)
    if not (needs_prior(problem) or plan.parameters or noisy or gamma):
        return tikhonov(criterion="none" if gamma is None else "given", gamma=0.0, norm="whitened")
    if plain and gamma == 0 and complete:
        warnings.append("The data are noisy and regularization is 0, so b may be mostly noise.")
        return tikhonov(criterion="given", norm="whitened")
    if (gamma is None and case.inverse.penalty == "auto") or not plain or pivoting_lu() is None:
        return plan
    if gamma is None:
        return tikhonov(criterion="discrepancy" if all(stated) else "cross-validation")
    return tikhonov(criterion="given", norm="fields" if exact else "pointwise")


def _sees_short_waves(member: Member) -> bool:
    """Without diffusion, the density of a crowd that minds itself is an image of b."""
    system, case = member.system, member.problem.case
    kinds = {block.kind for block in case.data}
    simple = kinds <= {"density", "velocity"} and "density" in kinds and not case.inverse.knots
    return simple and is_elliptic(system, {})


def _missing(problem: Problem) -> Iterator[str]:
    for source in problem.data:
        if isinstance(source, Readings) and source.missing:
            total = source.missing + len(source.samples.values)
            yield f"{source.samples.source}: {source.missing} of {total} readings are missing."


def needs_prior(problem: Problem) -> bool:
    """Whether the case alone shows that its data cannot be inverted as exact fields."""
    case = problem.case
    pairs = list(zip(case.data, problem.data, strict=True))
    files = [(block, source) for block, source in pairs if isinstance(source, Readings)]
    automatic = case.inverse.regularization == "auto" and case.inverse.penalty == "auto"
    return bool(pairs) and (
        not _is_plain(problem)
        or any(_states_noise(*pair) for pair in pairs)
        or any(source.axes is None for _, source in files)
        # Where the crowd is thin, a measured density says next to nothing, however exact it is.
        or (automatic and any(block.kind == "density" for block, _ in files))
    )


def _states_noise(block: Data, source: Any) -> bool:
    """The noise of tracks is the diffusion, and that of sightings is chance."""
    own = isinstance(source, Readings) and source.samples.sigma is not None
    return bool(block.noise or block.sigma or own or isinstance(source, Tracks | Sightings))


def _is_plain(problem: Problem) -> bool:
    """Whether it is the paper's problem: one crowd and one b in a closed domain, from snapshots."""
    case = problem.case
    samples = [source.samples for source in problem.data if isinstance(source, Readings)]
    return not (
        case.inverse.positive
        or case.inverse.knots
        or len(case.game.populations) > 1
        or has_exit(case.game)
        or case.time.stationary
        or any(block.kind in (*_FLOWS, "positions", "aggregate") for block in case.data)
        or any(s.times is not None or s.sigma is not None for s in samples)
    )


def _harmful_noise(system: CoupledSystem, observed: Observation, readings: Readings) -> float:
    """The relative noise that a grid shows, if inverting it as it is would spoil b."""
    if readings.axes is None or not (sigma := apparent_noise(readings)):
        return 0.0
    longest, shortest = wavenumbers(system)
    sampled = np.pi * max(len(axis) / np.ptp(axis) for axis in readings.axes)
    values = readings.samples.values
    amplification = observed.transfer_function(longest) / observed.transfer_function(
        min(shortest, sampled)
    )
    harmful = sigma * amplification > _HARMFUL * values.std()
    return float(sigma / np.sqrt(np.mean(values**2))) if harmful else 0.0
