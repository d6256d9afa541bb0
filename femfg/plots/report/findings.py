"""What a summary says, as lines of plain text. Format 1 lacks many of its keys."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femfg.case.spelling import spell_count
from femfg.data.records import recovered

type Summary = dict[str, Any]

_COLUMNS = {"change": "change", "regularization": "γ", "obstacle_error": "error in b"}


def iteration_line(record: dict[str, Any]) -> str:
    names = _COLUMNS | ({"change": "step"} if "radius" in record else {})
    parts = [
        f"{name} {record[key]:.2e}" for key, name in names.items() if record.get(key) is not None
    ]
    if "objective" in record:
        parts.insert(0, f"objective {record['objective']:.6g}")
    if "stage" in record:  # Each has its own prior, and so its own objective.
        parts.insert(0, f"stage {record['stage']}")
    if not record.get("accepted", True):
        parts.append("rejected")
    if record.get("method") == "newton":
        parts.append("Newton")
    if record["change"] is None:
        parts.insert(0, "broke down")
    if "continuation" in record:
        parts.append(f"continuation at ε {record['diffusion']:.3g}")
    return f"iteration {record['iteration']:3d}  {'  '.join(parts)}  {record['seconds']:.1f} s"


def findings(summary: Summary) -> list[tuple[str, str]]:
    """Pairs of a topic and what was found about it."""
    return [
        *_series(summary),
        *_objective(summary),
        *data_findings(summary),
        *_prior(summary),
        *_game(summary),
        *_egress(summary),
        *_passages(summary),
        *_populations(summary),
        *_aggregates(summary),
        *_costs(summary),
        *_errors(summary),
    ]


def data_findings(summary: Summary) -> list[tuple[str, str]]:
    return [
        (f"{topic} ({block['population'] or 'all'})" if "population" in block else topic, text)
        for block in summary.get("data") or []
        for topic, text in _data(block)
    ]


def verdict(summary: Summary) -> str:
    """How the run ended and how far to trust it, in a few sentences."""
    inverse, warnings = "method" in summary, len(summary["warnings"])
    run = "inversion" if inverse else "design" if "objective" in summary else "solve"
    if not summary["converged"]:
        return (
            f"The {run} did not converge. What follows is its "
            f"last iterate, after {summary['iterations']} iterations: do not rely on it."
        )
    if summary.get("bad_fit"):
        return (
            "The game does not explain the data, so no error can be stated. The result may be off "
            "by many times its error bars: do not rely on it. The warnings say why."
        )
    done = "The obstacle b was recovered" if recovered(summary) else "The parameters were fitted"
    sentences = [
        f"{done if inverse else 'The game was solved'} in "
        f"{_count(summary['iterations'], 'iteration')}."
    ]
    if "equilibrium_cost" in summary:
        sentences[0] = sentences[0].replace(
            "The game was solved", "The planner's optimum was found"
        )
    for name, text in _objective(summary):
        sentences[0] = f"This design takes {name} {text}."
    if series := summary.get("series"):
        sentences[0] = sentences[0].replace(
            " in ", f" from {_count(len(series['experiments']), 'experiment')}, in "
        )
    if "forecast" in summary:
        sentences[0] = "This is a forecast, with what a fit found."
        sentences += [f"{topic} at {text}." for topic, text in _egress(summary)][:2][-1:]
    if error := summary.get("solution_error"):
        sentences.append(
            f"The mesh and the time steps put u off by about {percent(error['value'])}, and the "
            f"density by {percent(error['density'])}."
        )
    noise, mesh = summary.get("statistical_error"), summary.get("discretization_error")
    if noise and mesh is not None and summary.get("stated_error") is not None:
        cause = "the limits of the data" if noise > mesh else "the mesh and the time steps"
        sentences.append(
            f"Expect it to be off by about {percent(summary['stated_error'])} of its typical "
            f"size, mostly because of {cause}."
        )
    elif noise:
        sentences.append(
            f"The data leave it uncertain by about {percent(noise)} of its typical size. "
            "The error from the mesh and the time steps was not estimated."
        )
    elif mesh is not None:
        sentences.append(
            f"The mesh and the time steps put it off by about {percent(mesh)} of its typical size."
        )
    if recovered(summary) and noise is None:
        sentences.append("There is no error bar for noise in the data.")
    if "forecast" in summary or "obstacle" in summary or (inverse and (noise or mesh is not None)):
        sentences.append("This assumes that the game describes what was observed.")
    if warnings:
        sentences.append(f"Read the {'warnings' if warnings > 1 else 'warning'} before you use it.")
    return " ".join(sentences)


def percent(fraction: float) -> str:
    return f"{100 * fraction:.0f} %" if fraction >= 0.1 else f"{100 * fraction:.2g} %"


def _series(summary: Summary) -> Iterator[tuple[str, str]]:
    if not (series := summary.get("series")):
        return
    yield "experiments", ", ".join(series["experiments"])
    for name, own in summary.get("experiments", {}).items():
        if own["misfit"] is not None:
            yield f"misfit to {name}", f"{own['misfit']:.2g} of its data's RMS"
    if series["tension"] is not None:
        yield "tension", f"{series['tension']:.2g}; experiments that agree have about 1, or less"


def _objective(summary: Summary) -> Iterator[tuple[str, str]]:
    if goal := summary.get("objective"):
        start, value = (
            "not finite" if x is None else f"{x:.6g}" for x in (goal["start"], goal["value"])
        )
        name = goal["name"] + " over time" * isinstance(
            summary.get("aggregates", {}).get(goal["name"]), list
        )
        yield name, f"from {start} at the guess to {value}"


def _function(entry: Summary) -> str:
    if entry["std"] is None:  # That of a design.
        pairs = zip(entry.get("knots", ()), np.ravel(entry["value"]), strict=False)
        curve = "; ".join(f"{value:.3g} at {entry['of']} = {knot:g}" for knot, value in pairs)
        return curve or f"a field with mean {entry['value']:.4g}"
    if (of := entry["of"]) == "space":
        return f"a field with mean {entry['value']:.4g}, known to about ± {entry['std']:.2g}"
    rows = zip(entry["knots"], entry["value"], entry["std"], entry["covered"], strict=True)
    return "; ".join(
        f"{value:.3g}{f' ± {std:.2g}' if std else ''} at {of} = {knot:g}"
        if covered
        else f"not found at {of} = {knot:g}"
        for knot, value, std, covered in rows
    )


def _data(block: Summary) -> Iterator[tuple[str, str]]:
    kind, misfit = block["kind"], block.get("misfit")
    if kind == "tracks":
        used = f"{_count(block['agents'], 'agent')} and {_count(block['steps'], 'step')}"
        yield "tracks", f"{used}, {block['interval']:.3g} apart in time"
        if reasons := [f"{n:,} {why}" for why, n in (block.get("left_out") or {}).items() if n]:
            yield "left out", ", ".join(reasons)
        if block.get("likelihood"):
            noise = block.get("position_noise")
            yield (
                "likelihood",
                block["likelihood"]
                + (f", with a noise of {noise:.2g} in the positions" if noise else ""),
            )
        if misfit is not None:
            scatter = block.get("residual_diffusion")
            hint = f"; the residuals suggest ε = {scatter:.2g}" if scatter else ""
            yield "misfit to tracks", f"{misfit:.2g} of the RMS displacement{hint}"
        if view := block.get("view"):
            yield "misfit in view", (
                f"{view['misfit']:.2g} of the RMS count in {_count(view['zones'], 'zone')}; "
                f"the head count is off by {view['head_count_error']:.2g} at most"
            )  # fmt: skip
    elif kind == "positions":
        yield "positions", f"{_count(block['readings'], 'sighting')}{_when(block)}"
        if reasons := [f"{n:,} {why}" for why, n in block["left_out"].items() if n]:
            yield "left out", ", ".join(reasons)
        score = f"each gains {block['log_score']:.3g} nats over an even crowd"
        yield "misfit to positions", f"{misfit:.2g} of the RMS count in zones; {score}"
    elif misfit is not None:
        yield (
            f"misfit to {block.get('name', kind)}{_when(block)}",
            f"{misfit:.2g} of its RMS{_noise(block)}",
        )


def _when(block: Summary) -> str:
    if block.get("time") is not None:
        return f" at t = {block['time']:g}"
    return f" in {block['frames']} frames" if (block.get("frames") or 1) > 1 else ""


def _noise(block: Summary) -> str:
    if block.get("noise"):
        return f", for a stated noise of {block['noise']:.2g}"
    if isinstance(sigma := block.get("sigma"), str):
        return f", for the noise in the column {sigma}"
    if sigma:
        return f", for a stated sigma of {sigma:.2g}"
    estimate = block.get("estimated_noise")
    return f", for an estimated noise of {estimate:.2g}" if estimate else ""


def _prior(summary: Summary) -> Iterator[tuple[str, str]]:
    prior = summary.get("prior") or {}
    if prior.get("kind") == "matern" and prior.get("sigma"):  # A failed run may have chosen none.
        yield (
            f"prior on {'log b' if prior.get('positive') else 'b'}",
            f"Matérn of order {prior['order']:g}, with σ = {prior['sigma']:.2g} and "
            f"length {prior['length']:.2g}",
        )
    elif gamma := summary.get("regularization"):
        yield "regularisation", f"γ = {gamma:.2g} ({summary['regularization_criterion']})"


def _game(summary: Summary) -> Iterator[tuple[str, str]]:
    for name, found in (summary.get("parameters") or {}).items():
        value, std = found["value"], found.get("std")
        value = value[0] if isinstance(value, list) else value
        if value is None and not summary["converged"]:
            continue
        lack = "tell it from b" if recovered(summary) and "of" not in found else "determine it"
        yield f"parameter {name}", (
            f"these data cannot {lack}" if value is None
            else _function(found) if "of" in found
            else f"{value:.4g}" + (f" ± {std:.2g}" if std else "")
        )  # fmt: skip
    if summary.get("ergodic_constant") is not None:
        yield "ergodic constant", f"λ = {summary['ergodic_constant']:.8g}"
    population = summary.get("population") or [None]
    if None not in population:
        first, last, most = population[0], population[-1], max(population)
        if most - min(population) > 1e-4 * abs(most):
            peak = f", and {spell_count(most)} at most" * (most > 1.001 * max(first, last))
            start, end = spell_count(first, most), spell_count(last, most)
            yield "population", f"{start} at the start, {end} at the end{peak}"
        elif abs(first - 1) > 1e-4:
            yield "population", f"{first:.4g}" if first < 1000 else spell_count(first)
    if (law := summary.get("law")) and law["capacity"] is not None:
        yield "capacity", (
            f"{law['capacity']:.4g} for each unit of width and of time, at a density of "
            f"{law['critical_density']:.3g}"
        )  # fmt: skip


def _passages(summary: Summary) -> Iterator[tuple[str, str]]:
    """The counts at the exits and the lines, and the highest density beside them."""
    doors = enumerate(summary.get("doors", ()), 1)
    exits = [f"door {number}" for number, door in doors if door["kind"] == "exit"]
    counts = [*zip(exits, summary.get("outflow", ()), strict=False)]
    counts += [(f"line {name}", crossed) for name, crossed in summary.get("lines", {}).items()]
    most = max((abs(passed[-1] or 0) for _, passed in counts), default=0)
    for topic, passed in ((topic, own[-1]) for topic, own in counts if own[-1] is not None):
        unit = "pass in a unit of time" if summary.get("stationary") else "have passed"
        yield topic, f"{spell_count(passed, most)} {unit}"
    if (
        counts
        and (peak := summary.get("max_density"))
        and None not in (peak["value"], *peak["place"])
    ):
        place = ", ".join(
            f"{round(x, 9) + 0.0:.{4 if abs(x) < 1e4 else 8}g}" for x in peak["place"]
        )
        when = "" if peak["time"] is None else f" and t = {spell_count(peak['time'])}"
        yield "highest density", f"{peak['value']:.3g}, at ({place}){when}"


def _populations(summary: Summary) -> Iterator[tuple[str, str]]:
    for name, own in summary.get("populations", {}).items():
        facts = [f"{topic} {text}" for topic, text in (*_game(own), *_egress(own))]
        yield name, "; ".join([f"ε = {own['diffusion']:.3g}", *facts])


def _egress(summary: Summary) -> Iterator[tuple[str, str]]:
    for share, entry in (summary.get("egress") or {}).items():
        if (time := entry["value"]) is not None:
            spread = f" ± {entry['std']:.2g}" if entry["std"] else ""
            error = entry.get("error")
            spread += (
                f" (discretisation error {max(error, 1e-3 * time):.2g})"
                if error is not None
                else ""
            )
            yield f"{share} % have left", f"t = {time:,.{4 if time < 9999 else 7}g}{spread}"


def _aggregates(summary: Summary) -> Iterator[tuple[str, str]]:
    for name, found in summary.get("aggregates", {}).items():
        ends = (found[0], found[-1]) if isinstance(found, list) else (found,)
        texts = ["not finite" if x is None else f"{x:.5g}" for x in ends]
        yield name, "{} at the start, {} at the end".format(*texts) if texts[1:] else texts[0]


def _costs(summary: Summary) -> Iterator[tuple[str, str]]:
    if (cost := summary.get("mean_cost")) is not None and "method" not in summary:
        yield "mean cost", f"{cost:.5g}" + " for each unit of time" * ("stationary" in summary)
        if (gain := summary["exploitability"]) is not None:
            floor = 1e-8 * abs(cost)  # Below it, the figure is the linear solvers' own error.
            yield "exploitability", f"{gain:.2g}" if gain >= floor else f"below {floor:.0e}"
    if (selfish := summary.get("equilibrium_cost")) is not None:
        yield "without the planner", f"a mean cost of {selfish:.5g}"
    if (price := summary.get("price_of_anarchy")) is not None:
        yield "price of anarchy", f"{price:.5g}"
    if error := summary.get("solution_error"):
        sizes = f"about {percent(error['value'])} in u and {percent(error['density'])} in m"
        yield "discretisation error", sizes


def _errors(summary: Summary) -> Iterator[tuple[str, str]]:
    noise, mesh = summary.get("statistical_error"), summary.get("discretization_error")
    if summary.get("bad_fit"):
        noise = mesh = None
        yield "error bars", "they do not hold, as the game does not explain the data"
    if noise:
        yield "statistical error of b", f"about {percent(noise)} (obstacle_std maps it)"
    if mesh is not None:
        yield "discretisation error of b", f"about {percent(mesh)}"
    if noise and mesh is not None and summary.get("stated_error") is not None:
        yield "both together", f"about {percent(summary['stated_error'])}"
    if (error := summary.get("obstacle_error")) is not None:
        label = " (same-grid synthetic data)" if summary["synthetic_data"] else ""
        yield "error against the true b", f"{percent(error)}{label}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
