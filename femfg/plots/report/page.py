"""report.html: one file that needs no network. All text in it is escaped."""

import base64
import hashlib
import struct
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

from femfg.data.records import recovered
from femfg.plots.report.findings import Summary, findings, verdict
from femfg.plots.views import Picture

#: The pictures that the page shows.
SECTIONS = (
    "design",
    "forecast",
    "populations",
    "egress",
    "obstacle",
    "functions",
    "aggregates",
    "room",
    "speeds",
    "fit",
    "convergence",
    "regularization",
)
_OFFLINE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_HERE = Path(__file__).parent
_ERROR_BAR = (
    "The standard deviation and the 95 % ranges say how far the data and the prior leave b open "
    "at each place. They do not cover an error in the game itself."
)
_NOT_CERTIFIED = (
    "<p>femfg is a research tool. It is not certified for the design of escape routes.</p>"
)


def report_page(
    summary: Summary, pictures: Mapping[str, Picture], sliders: Mapping[str, str], case: str
) -> str:
    """`sliders` are HTML already."""
    shown = {name: panels(name, picture) for name, picture in pictures.items() if name in SECTIONS}
    crowd = "The crowd" if summary.get("stationary") else "The crowd over time"
    explained = f"<p>{_ERROR_BAR}</p>" * bool(summary.get("statistical_error"))
    versions = ", ".join(f"{name} {number}" for name, number in summary["versions"].items())
    run = [
        ("unknowns of a field", f"{summary['dofs']:,}"),
        *([] if summary.get("stationary") else [("time steps", f"{summary['steps']:,}")]),
        ("time of the solve", f"{summary['seconds']:.3g} s"),
        ("ranks", str(summary["ranks"])),
        ("versions", versions),
    ]
    inverse = "method" in summary
    sections = {
        "The design": shown.get("design", ""),
        "The forecast": shown.get("forecast", ""),
        "The populations": shown.get("populations", ""),
        "Exits, lines and queues": shown.get("egress", "") + _NOT_CERTIFIED * ("egress" in shown),
        "The obstacle": explained + shown.get("obstacle", "") + sliders.get("obstacle", ""),
        "Curves and fields": shown.get("functions", ""),
        "The fit to the data" if inverse else "The room": "".join(
            shown.get(name, "") for name in ("room", "speeds", "fit")
        ),
        crowd: sliders["density"],
        "The aggregates": shown.get("aggregates", ""),
        "Convergence": shown["convergence"] + shown.get("regularization", "") + table(run),
        "The case as run": f"<pre>{escape(case)}</pre>" * bool(case),
    }
    return document(f"{_subject(summary)} by femfg", summary, sections)


def document(title: str, summary: Summary, sections: Mapping[str, str]) -> str:
    """The `sections` are HTML already, but not their headings."""
    body = "\n".join(
        f"<section><h2>{escape(heading)}</h2>{content}</section>"
        for heading, content in sections.items()
        if content
    )
    script = (_HERE / "report.js").read_text("utf-8")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"{_OFFLINE}; script-src 'sha256-{digest}'"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="femfg">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>{title}</title>
<style>{(_HERE / "report.css").read_text("utf-8")}</style>
</head>
<body>
<main>
<h1>{title}</h1>
{opening(summary)}
{body}
</main>
<script>{script}</script>
</body>
</html>
"""


def _subject(summary: Summary) -> str:
    if "method" in summary:
        return "An obstacle recovered" if recovered(summary) else "A game calibrated"
    if "objective" in summary:
        return "A game steered"
    return "A forecast" if "forecast" in summary else "A game solved"


def opening(summary: Summary) -> str:
    """The verdict, the warnings, the findings and the notes."""
    failed = not summary["converged"] or summary.get("bad_fit")
    mood = "failed" if failed else "doubtful" if summary["warnings"] else "sound"
    warnings, notes = (
        "".join(
            f'<p class="{kind.lower()}"><b>{kind}:</b> {escape(text)}</p>' for text in summary[key]
        )
        for kind, key in (("Warning", "warnings"), ("Note", "notes"))
    )
    return (
        f'<p class="verdict {mood}">{escape(verdict(summary))}</p>'
        f"{warnings}{table(findings(summary))}{notes}"
    )


def table(rows: Iterable[tuple[str, str]]) -> str:
    cells = "".join(
        f"<tr><th>{escape(topic)}</th><td>{escape(text)}</td></tr>" for topic, text in rows
    )
    return f"<table>{cells}</table>" if cells else ""


def data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def panels(name: str, picture: Picture) -> str:
    """Windows onto one image, so that its panels stand below each other on a narrow screen."""
    width, height = struct.unpack(">II", picture.png[16:24])
    across, down = width // picture.columns, height // picture.rows
    image = f'<image id="{name}" width="{width}" height="{height}" href="{data_url(picture.png)}"/>'
    windows = "".join(
        f'<svg viewBox="{number % picture.columns * across} {number // picture.columns * down} '
        f'{across} {down}" role="img" aria-label="{escape(title)}">'
        + (f'<use href="#{name}"/>' if number else image)
        + "</svg>"
        for number, title in enumerate(picture.titles)
    )
    columns = picture.columns if picture.rows > 1 and picture.columns != 1 else 3
    return f'<div class="panels" style="--columns:{columns}">{windows}</div>'
