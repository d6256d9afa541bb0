"""report.html of a joint fit: what the experiments share, and how each is fitted."""

from collections.abc import Mapping
from html import escape
from urllib.parse import quote

from femfg.plots.report.findings import Summary, data_findings
from femfg.plots.report.page import document, panels, table
from femfg.plots.views import Picture


def series_page(summary: Summary, pictures: Mapping[str, Mapping[str, Picture]]) -> str:
    """`pictures` has those of each experiment."""

    def shown(experiment: str, *names: str) -> str:
        own, number = pictures[experiment], list(pictures).index(experiment)
        return "".join(panels(f"{name}{number}", own[name]) for name in names if name in own)

    series, curves = summary["series"], dict[tuple[str, ...], str]()
    for name, own in pictures.items():  # The lead has every curve, but perhaps not every field.
        curves |= {tuple(own["functions"].titles): name} if "functions" in own else {}
    sections = {
        "The obstacle": shown(series["lead"], "obstacle"),
        "Curves and fields": "".join(
            shown(name, "functions") for titles, name in curves.items()
            if not any(set(titles) < set(others) for others in curves)
        ),
    }  # fmt: skip
    for name, own in summary["experiments"].items():
        flag = '<p class="warning">This experiment disagrees with the rest.</p>'
        folder = quote(name, errors="surrogateescape")
        link = f'<p><a href="{folder}/report.html">The whole report of {escape(name)}</a></p>'
        sections[f"The fit to {name}"] = (
            flag * (name == series["outlier"])
            + table(data_findings(own))
            + shown(name, "populations", "room", "speeds", "fit")
            + link
        )
    sections["Convergence"] = shown(series["lead"], "convergence")
    return document(f"{len(pictures)} experiments fitted by femfg", summary, sections)
