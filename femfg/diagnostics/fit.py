"""How the result of an inversion fits its data: the summary's figures, and the pictures' points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.tracks import Tracks
from femfg.data.readings import Readings
from femfg.data.records import OVER_TIME, Fit
from femfg.data.sightings import Sightings
from femfg.diagnostics.checks.residuals import misread_velocity, roughness
from femfg.diagnostics.report import Report
from femfg.diagnostics.sightings_fit import report_sightings
from femfg.diagnostics.track_fit import report_tracks
from femfg.fem.sampling import Sampler
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.inverse.misfit import Term
from femfg.inverse.observations.comparisons import Likelihood
from femfg.results.summary import Block

#: A picture of a fit shows this many readings at most, and this many frames.
_PICTURED, _FRAMES = 20_000, 3
#: No error bar holds if the misfit is so many times the noise, and its square times the
#: discretisation error, which is only an estimate.
_FAR = 2.0


def report_fit(
    report: Report, system: CoupledSystem, terms: list[Term], sources: tuple[Any, ...],
    fields: Fields, fitted: bool,
) -> None:  # fmt: skip
    """Only data that have been `fitted` are expected to be met."""
    blocks, of_views = [], terms[len(sources) :]
    for term, source in zip(terms, sources, strict=False):
        data = term.observation.data
        block: Block = {"kind": data.kind, "time": None, "noise": data.noise}
        if system.game.populations:
            block["population"] = data.population
        block["misfit"] = term.comparison.relative_residual(term.predict(fields))
        if isinstance(source, Tracks):
            own = [each for each in of_views if each.observation.data is data]
            block |= report_tracks(report, system, term, own, source, fields, fitted)
        elif isinstance(source, Sightings):
            block |= report_sightings(report, term, fields, fitted)
        else:
            block |= {"name": data.name} if data.name else {}
            block |= _of_readings(system, term, source)
            block["estimated_noise"] = _estimated_noise(term) if fitted else None
            report.fits += (pictures := list(_pictures(system, term, source, fields)))
            if fitted:
                _judge(report, term, block, pictures)
        blocks.append(block)
    misfit = float(np.sqrt(np.mean([block["misfit"] ** 2 for block in blocks])))
    report.figures |= {"misfit": misfit, "data": blocks}


def _of_readings(system: CoupledSystem, term: Term, source: Any) -> Block:
    counted, times = isinstance(source, Readings), _frame_times(system, source)
    block: Block = {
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


def _judge(report: Report, term: Term, block: Block, pictures: list[Fit]) -> None:
    comparison = term.comparison
    noise = block["noise"]
    if isinstance(comparison, Likelihood) and comparison.stated:
        noise = comparison.stated / comparison.rms
    # Three standard deviations of the RMS of so many readings, and some grace.
    margin = 1.2 + 3 / np.sqrt(2 * block["readings"])
    unexplained = np.clip(0.5 * comparison.variation / comparison.rms, 1e-4, 0.05)
    if block["misfit"] <= (margin * noise if noise else unexplained):
        return
    label = term.observation.label(block["time"])
    # Unless the noise is stated, only the part that differs between neighbours can be noise.
    far = block["misfit"] > _FAR * margin * noise if noise else _FAR * roughness(pictures) < 1
    # A few readings that the mesh cannot follow, as beside an exit, do not spoil b.
    gaps = np.abs(np.concatenate([fit.fitted - fit.data for fit in pictures])) / comparison.rms
    far = far and np.nanquantile(gaps, 0.75) > _FAR * (noise or 0.0)
    of_mesh = unexplained
    if term in report.mesh_errors:
        of_mesh = (
            _FAR**2 * term.likelihood.change_of_readings(report.mesh_errors[term]) / comparison.rms
        )
    report.unexplained |= bool(
        far and block["misfit"] > min(of_mesh, unexplained if noise else np.inf)
    )
    if block["kind"] == "velocity":
        frame = pictures[: pictures[0].points.shape[1]]
        if cause := misread_velocity(frame[0].points, np.transpose([fit.data for fit in frame])):
            report.warnings.append(f"In the data of {label}, {cause}")
            report.unexplained = True
    expected = f"the stated noise of {noise:.2g}" if noise else "that of exact data"
    report.warnings.append(
        f"The misfit to {label} is {block['misfit']:.2g} of the "
        f"data's RMS, well above {expected}. The noise may be larger, the bounds or the "
        "regularisation too tight, the mesh too coarse, or the game not the one that made the data."
        " If it has unknown parameters, try other guesses too."
    )


def _frame_times(system: CoupledSystem, source: Any) -> Array | None:
    if not isinstance(source, Readings) or source.samples.times is None or system.grid.stationary:
        return None
    return np.unique(source.samples.times)


def _pictures(system: CoupledSystem, term: Term, source: Any, fields: Fields) -> Iterator[Fit]:
    observed, frames = term.observation, _frame_times(system, source)
    if observed.data.name:
        samples = source.samples
        times = np.full(len(samples.values), observed.time) if frames is None else samples.times
        order = np.argsort(times)[:: 1 + len(times) // _PICTURED]
        numbers = list(map(system.calculus.mean, observed.predict_at(fields, times[order])[:, 0]))
        yield Fit(
            observed.symbol + OVER_TIME,
            times[order, None],
            samples.values[order],
            np.array(numbers),
        )
        return
    if frames is None:
        shown = np.array([observed.time])
    else:
        shown = frames[np.unique(np.linspace(0, len(frames) - 1, _FRAMES).round().astype(int))]
    for time, field in zip(shown, observed.predict_at(fields, shown), strict=True):
        points, data, fitted = _pictured(system, source, None if frames is None else time, field)
        label = observed.label(None if system.grid.stationary else time)
        for axis in range(len(field)):
            name = label.replace("v", f"v{'xyz'[axis]}", 1) if len(field) > 1 else label
            yield Fit(name, points, data[:, axis], fitted[:, axis])


def _pictured(
    system: CoupledSystem, source: Any, time: float | None, field: Array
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
    data = np.column_stack(
        [system.populations[0].transfer.interpolate("data", part) for part in parts]
    )
    points, data, fitted = (
        np.concatenate(space.comm.allgather(local[kept])) for local in (space.points, data, field.T)
    )
    return points, data, fitted
