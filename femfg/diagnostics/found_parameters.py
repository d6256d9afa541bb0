"""The numbers, curves and fields that a fit found, as its result holds them."""

from collections.abc import Sequence

import numpy as np

from femfg.case.game import unknowns
from femfg.case.parameters import CURVES, Parameter, Values
from femfg.data.records import CurveFit, ParameterPosterior
from femfg.diagnostics.report import Findings
from femfg.diagnostics.solution_error import WARN_ABOVE
from femfg.inverse.parameter_errors import ParameterErrors, with_scatter
from femfg.inverse.posterior import ErrorBar
from femfg.inverse.priors.hyperparameters import Hyperparameters
from femfg.inverse.priors.matern import Matern
from femfg.inverse.series import Series
from femfg.inverse.starts import DECISIVE
from femfg.inverse.support import support
from femfg.results.contents import stored_as
from femfg.results.summary import Prior, Unknown
from femfg.solvers.state import State

#: A picture shows a curve at so many densities, and the crowd in so many ranges.
_POINTS, _RANGES = 200, 40
#: A field that is uncertain by more than this share of its size is warned of.
_LARGE = 0.5


def blank_entries(series: Series) -> dict[str, Unknown]:
    """Those of the summary's `parameters`, for unknowns of which nothing has been found."""
    games = [member.system.game for member in series.members]
    return {name: _blank(entry) for game in games for name, entry in unknowns(game).items()}


def report_numbers(
    report: Findings, series: Series, state: State, errors: ParameterErrors | None
) -> None:
    """The plain parameters and the curves."""
    found, entries = series.unknowns, report.figures["parameters"]
    none = np.zeros((len(found.names),) * 2)
    errors = errors or ParameterErrors(none[:0], none, [])
    report.warnings += [_undetermined(series, name) for name in errors.undetermined]
    if not found.names:
        return
    errors = with_scatter(errors, series)
    values = np.array([state.parameters[name] for name in found.names])
    scale = np.sqrt(np.diag(errors.rest).clip(np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(errors.rest / scale / scale[:, None])
    own = (axes * np.sqrt(variances.clip(0))) @ axes.T * scale
    report.parameters = ParameterPosterior(
        np.array(found.names), values, found.stated_limits[1:].T, errors.shared, own
    )
    stds = np.sqrt(np.diag(errors.covariance).clip(0))
    for name, value, std, bounds in zip(
        found.names, values, stds, found.stated_limits[1:], strict=True
    ):
        if name in errors.undetermined:
            entries[name] = {"value": None, "std": None}
        elif name in entries:
            entries[name] = {"value": float(value), "std": float(std) or None}
            if np.isclose(value, bounds, rtol=1e-12, atol=0).any():
                report.notes.append(f"{name} lies on a bound. The error bar ignores that.")
    for name in found.curves:
        if name not in errors.undetermined:
            _report_curve(report, series, state, name, errors)
            report.notes += [_convention(series, name)] if name in series.levels.floating else []


def report_fields(
    report: Findings, series: Series, state: State, bar: ErrorBar, prior: Hyperparameters | None,
    shifts: Sequence[Values],
) -> None:  # fmt: skip
    """`shifts` are the errors that the discretisation causes."""
    calculus, fields = series.system.calculus, series.unknowns.fields
    for number, (name, field) in enumerate(fields.items(), -len(fields)):
        values, std, entry = (
            state.parameters[name],
            bar.std[field.row],
            report.figures["parameters"][name],
        )
        report.fields[stored_as(name, "std")] = std[None]
        report.fields[stored_as(name, "deviations")] = bar.deviations[:, field.row]
        if name in bar.parameters.undetermined:
            continue
        if name in series.levels.anchored:
            report.notes.append(
                f"No data see the mean of {name}. By convention, it is that of its guess."
            )
        size = calculus.rms(values) or 1.0
        entry |= {"value": calculus.mean(values), "std": (spread := calculus.rms(std))}
        if prior:
            entry["prior"] = matern_entry(prior.materns[number], field.unit)
        if shifts:
            error = float(np.linalg.norm([calculus.rms(shift[name]) for shift in shifts])) / size
            entry["discretization_error"] = error
            if error > max(WARN_ABOVE, spread / size):
                report.warnings.append(
                    f"The discretisation error of {name} is about {error:.0%}. Refine the mesh, "
                    "and raise time.steps."
                )
        if spread > _LARGE * size:
            report.warnings.append(
                f"The statistical error of {name} is about {spread / size:.0%}. Where "
                f"{name}_std is largest, {name} is the prior's, and not found."
            )


def report_optima(state: State, report: Findings) -> None:
    for other in state.restart.optima:
        where = ", ".join(f"{name} = {value:.3g}" for name, value in other["parameters"].items())
        text = (
            f"Starts on a coarse grid ended at different optima. Another lies near {where}, with a "
            f"negative log-posterior that is higher by {max(other['excess'], 0):.2g}."
        )
        if other["guessed"]:
            report.warnings.append(
                f"{text} Your guesses led there, and the fit went on from the better one. "
                "There may be more: try other guesses, and bound the parameters."
            )
        elif other["excess"] < DECISIVE:
            report.warnings.append(
                f"{text} The error bars leave it out. Bound the parameters, or add data."
            )
        else:
            report.notes.append(text)


def matern_entry(matern: Matern, unit: float = 1.0) -> Prior:
    return Prior(kind="matern", sigma=unit * matern.sigma, length=matern.length, order=matern.order)


def _blank(parameter: Parameter) -> Unknown:
    if not parameter.of:
        return {"value": None, "std": None}
    entry: Unknown = {"of": parameter.of, "value": None, "std": None}
    if knots := parameter.knots:
        entry |= {"value": [None] * len(knots), "std": [None] * len(knots)}
        entry |= {"knots": list(knots), "monotone": parameter.monotone}
    return entry | {"lower": parameter.lower, "upper": parameter.upper}


def _report_curve(
    report: Findings, series: Series, state: State, name: str, errors: ParameterErrors
) -> None:
    curve, crowds = series.unknowns.curves[name], support(series.experiments, state, name)
    spline, covariance = curve.spline, errors.covariance[curve.place, curve.place]
    entries = np.array([state.parameters[entry] for entry in series.unknowns.names[curve.place]])
    knots, reached = np.array(spline.knots), crowds.reaches(spline)
    of = str(series.unknowns.parameters[name].of)
    ends = knots[[0, -1]] if of == "r" else (min(knots[0], crowds.low), max(knots[-1], crowds.high))
    fine = np.linspace(ends[0], ends[1], _POINTS)
    at_knots, everywhere = (
        np.sqrt(np.einsum("ij,jk,ik->i", basis, covariance, basis).clip(0))
        for basis in map(spline.basis, (knots, fine))
    )
    report.figures["parameters"][name] |= {
        "value": spline(entries, knots).clip(*spline.bounds).tolist(),
        "std": at_knots.tolist() if at_knots.any() else [None] * len(knots),
        "covered": reached.tolist(),
        "densities": [crowds.low, crowds.high],
    }
    shares = crowds.shares.reshape(_RANGES, -1)
    report.curves[name] = CurveFit(
        fine,
        spline(entries, fine),
        everywhere,
        crowds.edges[:: shares.shape[1]],
        shares.sum(axis=1),
    )
    span = f"The crowds cover {CURVES[of]} from {crowds.low:.3g} to {crowds.high:.3g}"
    if not reached.all():
        report.notes.append(
            f"{span}. At {of} = {', '.join(f'{knot:g}' for knot in knots[~reached])}, {name} is "
            "not found: it is the prior's continuation."
        )
    beyond = max(knots[0] - crowds.low, crowds.high - knots[-1])
    if of == "m" and beyond > 0.1 * (crowds.high - crowds.low):
        report.warnings.append(
            f"{span}, but the knots of {name} only from {knots[0]:g} to {knots[-1]:g}. Beyond them "
            "it cannot bend, so add knots there."
        )


def _convention(series: Series, name: str) -> str:
    levels = series.levels
    if series.unknowns.parameters[name].of == "r":
        rest = ", and b takes the rest" * (name in levels.shared and not levels.leading)
        return (
            f"The data fix {name} only up to a constant. By convention, it has the value of its "
            f"guess at its last knot{rest}."
        )
    if name not in levels.shared:
        return (
            f"The data fix {name} only up to a constant. By convention, it has the mean of its "
            "guess over the densities covered, as nearly as its bounds allow."
        )
    if name != levels.leading:
        return f"{name} and b share a constant. By convention, {name} keeps the level of its guess."
    if levels.held:
        return f"{name} and b share a constant. The level of b is a convention, and {name} follows."
    return (
        f"{name} and b share a constant, which no data can separate. By convention, b has mean "
        "zero, as nearly as any bounds allow."
    )


def _undetermined(series: Series, name: str) -> str:
    found = series.unknowns
    if found.parameters[name].of or not series.lead.share.recovers:
        others = " or separate it from the other unknowns" * (
            found.shape[0] + len(found.parameters) > 1
        )
        return (
            f"These data do not determine {name}{others}, so it rests on the guesses and the "
            "prior. Make it a constant, or add another experiment or other data."
        )
    rivals = "b" if len(found.parameters) == 1 else "b or of the other unknowns"
    return (
        f"These data cannot tell {name} from b: a change of {rivals} would explain any other "
        "value as well. Make it a constant, or add data of another kind."
    )
