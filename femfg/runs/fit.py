"""How the result of an inversion fits its data: the summary's figures, and the pictures' points."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.data.readings import Readings
from femfg.data.records import Fit, TrackFit
from femfg.fem.sampling import Sampler
from femfg.game.fields import Fields
from femfg.game.system import System
from femfg.inverse.misfit import VIEW, Term
from femfg.inverse.observations.comparisons import Likelihood
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.runs import views
from femfg.runs.report import Report

#: A picture of a fit shows this many readings at most, and this many frames and tracks.
_PICTURED, _FRAMES, _TRACKS = 20_000, 3, 300
#: The scatter of tracks may imply an ε that is off by this factor, before that is remarked on.
_SCATTER = 1.5


def report_fit(
    report: Report, system: System, terms: list[Term], sources: tuple[Any, ...], fields: Fields,
    fitted: bool,
) -> None:  # fmt: skip
    """Only data that have been `fitted` are expected to be met."""
    blocks, of_views = [], terms[len(sources) :]
    for term, source in zip(terms, sources, strict=False):
        prediction, data = term.predict(fields), term.observation.data
        block: dict[str, Any] = {"kind": data.kind, "time": None, "noise": data.noise}
        block["misfit"] = term.comparison.relative_residual(prediction)
        if isinstance(steps := term.comparison, StepLikelihood):
            block |= _of_tracks(steps, prediction, source.missing)
            report.tracks.append(_pictured_tracks(system, steps))
            warning = _scatter_warning(system, block["residual_diffusion"], steps)
            if data.view:
                own, of_views = of_views[: len(VIEW)], of_views[len(VIEW) :]
                block["view"], view = views.view_figures(own, fields), views.counted(own[0]).view
                times, counts, modelled = views.head_counts(system, view, fields)
                report.tracks[-1] = replace(
                    report.tracks[-1], count_times=times, counts=counts, modelled=modelled
                )
                report.speeds += [views.measured_speeds(system, view)] if fitted else []
        else:
            block |= _of_readings(system, term, source)
            block["estimated_noise"] = _estimated_noise(term) if fitted else None
            report.fits += _pictures(system, term, source, fields)
            warning = _misfit_warning(term, block)
        report.warnings += [warning] if warning and fitted else []
        blocks.append(block)
    misfit = float(np.sqrt(np.mean([block["misfit"] ** 2 for block in blocks])))
    report.figures |= {"misfit": misfit, "data": blocks}


def _of_readings(system: System, term: Term, source: Any) -> dict[str, Any]:
    counted, times = isinstance(source, Readings), _frame_times(system, source)
    block: dict[str, Any] = {
        "readings": len(source.samples.values) if counted else system.space.dofs,
        "missing": source.missing if counted else 0,
    }
    if isinstance(term.comparison, Likelihood) and term.comparison.stated:
        block["sigma"] = term.comparison.stated
    if times is not None:
        return block | {"frames": len(times)}
    return block if system.grid.stationary else block | {"time": term.observation.time}


def _estimated_noise(term: Term) -> float | None:
    """What the marginal likelihood chose for readings that state none, relative to their RMS."""
    readings = term.comparison
    if isinstance(readings, Likelihood) and not readings.stated:
        return float(readings.sigma / readings.rms)
    return None


def _of_tracks(likelihood: StepLikelihood, prediction: Array, missing: int) -> dict[str, Any]:
    return {
        "agents": likelihood.agents,
        "steps": likelihood.used,
        "readings": likelihood.used,
        "missing": missing,
        "interval": likelihood.steps.interval,
        "likelihood": "brownian" if likelihood.sampling.brownian else "smooth",
        "position_noise": likelihood.scatter and likelihood.scatter.position_noise,
        "left_out": likelihood.left_out,
        "residual_diffusion": likelihood.residual_diffusion(prediction),
    }


def _misfit_warning(term: Term, block: dict[str, Any]) -> str | None:
    comparison = term.comparison
    if isinstance(comparison, Likelihood) and comparison.stated:
        noise = comparison.stated / comparison.rms
    else:
        noise = block["noise"]
    # Three standard deviations of the RMS of so many readings, and some grace.
    margin = 1.2 + 3 / np.sqrt(2 * block["readings"])
    unexplained = np.clip(0.5 * comparison.variation / comparison.rms, 1e-4, 0.05)
    if block["misfit"] <= (margin * noise if noise else unexplained):
        return None
    expected = f"the stated noise of {noise:.2g}" if noise else "that of exact data"
    return (
        f"The misfit to {term.observation.label(block['time'])} is {block['misfit']:.2g} of the "
        f"data's RMS, well above {expected}. The noise may be larger, the bounds or the "
        "regularisation too tight, the mesh too coarse, or the game not the one that made the data."
        " If it has unknown parameters, try other guesses too."
    )


def _scatter_warning(system: System, implied: float, likelihood: StepLikelihood) -> str | None:
    margin = _SCATTER + 3 * np.sqrt(2 / likelihood.count)
    if 1 / margin < implied / system.diffusion < margin:
        return None
    return (
        f"The tracks scatter about the fitted flow as if ε were {implied:.2g}, but it is "
        f"{system.diffusion:.2g}, so the error bars are doubtful. Check the units of the "
        "tracks, or make the diffusion an unknown parameter."
    )


def _frame_times(system: System, source: Any) -> Array | None:
    if not isinstance(source, Readings) or source.samples.times is None or system.grid.stationary:
        return None
    return np.unique(source.samples.times)


def _pictures(system: System, term: Term, source: Any, fields: Fields) -> Iterator[Fit]:
    observed, frames = term.observation, _frame_times(system, source)
    if frames is None:
        shown = np.array([observed.time])
    else:
        shown = frames[np.unique(np.linspace(0, len(frames) - 1, _FRAMES).round().astype(int))]
    for time, field in zip(shown, observed.predict_at(fields, shown), strict=True):
        points, data, fitted = _pictured(system, source, None if frames is None else time, field)
        label = observed.label(None if system.grid.stationary else time)
        for axis in range(len(field)):
            name = label.replace("v", f"v{'xyz'[axis]}") if len(field) > 1 else label
            yield Fit(name, points, data[:, axis], fitted[:, axis])


def _pictured(
    system: System, source: Any, time: float | None, field: Array
) -> tuple[Array, Array, Array]:
    """Points, and the data and the fit there, with a column for each component."""
    space, generator = system.space, np.random.default_rng(0)
    if isinstance(source, Readings):
        samples = source.samples
        rows = (
            np.arange(len(samples.values))
            if time is None
            else np.flatnonzero(samples.times == time)
        )
        chosen = np.sort(generator.permutation(rows)[:_PICTURED])
        sampler = Sampler.at(space, samples.points[chosen])
        fitted = np.column_stack([sampler.collect(sampler(part)) for part in field])
        return samples.points[chosen], samples.values[chosen].reshape(len(chosen), -1), fitted
    kept = generator.random(space.size) < _PICTURED / space.dofs
    parts = source if isinstance(source, tuple) else (source,)
    data = np.column_stack([system.transfer.interpolate("data", part) for part in parts])
    points, data, fitted = (
        np.concatenate(space.comm.allgather(local[kept])) for local in (space.points, data, field.T)
    )
    return points, data, fitted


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
    shown = shown[:: 1 + len(shown) // (5 * _PICTURED)]
    points = system.space.domain.wrap(steps.points[shown])
    return TrackFit(steps.ids[shown], steps.times[shown], points, moments, counts.astype(float))
