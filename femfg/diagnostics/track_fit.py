"""How a result fits tracks: the summary's figures, its warnings, and what the pictures show."""

from dataclasses import replace

import numpy as np

from femfg.case.tracks import Tracks
from femfg.data.records import TrackFit
from femfg.diagnostics import views
from femfg.diagnostics.checks.crowd import count_warning, crowd_warnings
from femfg.diagnostics.checks.visits import Visits
from femfg.diagnostics.report import Report
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.inverse.misfit import Term
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.results.summary import Block

#: A picture shows this many tracks at most, and this many positions.
_TRACKS, _POSITIONS = 300, 100_000
#: The scatter of tracks may imply an ε that is off by this factor, before that is remarked on.
_SCATTER = 1.5
#: If it is larger by this one, the misfit is twice the noise, and no error bar holds.
_FAR = 4.0


def report_tracks(
    report: Report, whole: CoupledSystem, term: Term, of_view: list[Term], tracks: Tracks,
    fields: Fields, fitted: bool,
) -> Block:  # fmt: skip
    steps, prediction = term.comparison, term.predict(fields)
    system = whole.populations[number := whole.owner(term.observation.data)]
    own = whole.split(fields)[number]
    assert isinstance(steps, StepLikelihood)
    if fitted and steps.scatter is None:
        steps.measure(own, prediction)
    interpolated, picture = steps.sampling.interpolated, _pictured_tracks(system, steps)
    brownian = steps.sampling.brownian
    set_aside = {**tracks.set_aside, "interpolated": interpolated}
    block: Block = {
        "agents": steps.agents,
        "steps": steps.used,
        "readings": steps.used,
        "missing": tracks.missing,
        "interval": steps.steps.interval,
        "likelihood": "brownian" if brownian else "smooth",
        "position_noise": steps.scatter.position_noise if steps.scatter else None,
        "left_out": steps.left_out | {why: count for why, count in set_aside.items() if count},
        "residual_diffusion": (implied := steps.residual_diffusion(prediction)),
    }
    if interpolated:
        report.notes.append(
            f"{tracks.source}: {interpolated:,} positions lie on straight lines between others. "
            "They count as interpolated and are set aside, as they would hide the diffusion."
        )
    if fitted and system.diffusion:
        _judge_scatter(report, system.point(own).diffusion, implied, steps.count)
    if of_view:
        block["view"], view = views.view_figures(of_view, fields), views.counted(of_view[0]).view
        times, counts, modelled = views.head_counts(system, view, own)
        picture = replace(picture, count_times=times, counts=counts, modelled=modelled)
        report.speeds[system.game.name] += [views.measured_speeds(system, view)] if fitted else []
        if fitted and not system.grid.stationary:
            model, *bounds = np.array([modelled, counts, counts]) * view.heads_per_mass
            facts = count_warning(
                tracks.source, times, model, np.array(bounds), steps.agents, brownian
            )
            report.warnings += [
                f"{fact} That is within the view. The game may lack what holds the crowd up."
                for fact in facts
            ]
    elif fitted:
        report.warnings += crowd_warnings(system, Visits(system, tracks), own.density, brownian)
    report.tracks[system.game.name].append(picture)
    return block


def _judge_scatter(report: Report, diffusion: float, implied: float, count: int) -> None:
    chance, ratio = 3 * np.sqrt(2 / count), implied / diffusion
    if not 1 / (_SCATTER + chance) < ratio < _SCATTER + chance:
        report.warnings.append(
            f"The tracks scatter about the fitted flow as if ε were {implied:.2g}, but it is "
            f"{diffusion:.2g}, so the error bars are doubtful. Check the units of the "
            "tracks, or make the diffusion an unknown parameter."
        )
        report.unexplained |= bool(ratio > _FAR + chance)


def _pictured_tracks(system: System, likelihood: StepLikelihood) -> TrackFit:
    """An agent counts as inside from its first position there, to half a step after its last."""
    steps, inside = likelihood.steps, likelihood.inside
    ids, times = steps.ids[inside], steps.times[inside]
    first = np.flatnonzero(np.diff(ids, prepend=ids[0] - 1))
    last = np.r_[first[1:], len(ids)] - 1
    span = (times.min(), times.max()) if system.grid.stationary else (0, system.grid.horizon)
    moments = np.linspace(span[0], span[1], 201)
    counts = np.searchsorted(np.sort(times[first]), moments + 1e-9 * steps.interval)
    counts -= np.searchsorted(np.sort(times[last]), moments - steps.interval / 2)
    agents = np.random.default_rng(0).permutation(ids[first])[:_TRACKS]
    shown = np.flatnonzero(np.isin(steps.ids, agents))
    shown = shown[:: 1 + len(shown) // _POSITIONS]
    points = system.space.domain.wrap(steps.points[shown])
    return TrackFit(steps.ids[shown], steps.times[shown], points, moments, counts.astype(float))
