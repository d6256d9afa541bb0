import html
import json
import os
import re
import shutil
from dataclasses import replace

import pytest

from femfg import Solution
from femfg.plots.report.findings import findings, verdict
from tests.made_up import box, hall, made_up
from tests.support import run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"""
MARKUP = "</pre><img src=x.png><script>document.title = 'ran'</script> & <b>"
#: Opens the report at several widths, drags its slider to the end, and prints what it sees.
DRIVER = """<body><script>
const seen = {};
for (const width of [1280, 360]) {
  const frame = Object.assign(document.createElement("iframe"), {width, src: "report.html"});
  frame.onload = () => {
    const page = frame.contentDocument, slider = page.querySelector("input");
    const all = (selector) => [...page.querySelectorAll(selector)];
    slider.value = slider.max;
    slider.dispatchEvent(new Event("input"));
    seen[width] = {
      title: page.title,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      narrowest: Math.min(...all(".panels svg").map((p) => p.getBoundingClientRect().width)),
      frames: all("g").filter((g) => g.getBoundingClientRect().width).map((g) => g.dataset.label),
      label: page.querySelector("output").textContent,
      texts: all(".warning, pre").map((element) => element.textContent),
    };
    document.body.dataset.seen = JSON.stringify(seen);
  };
  document.body.append(frame);
}
</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    result, folder = hall(), tmp_path_factory.mktemp("report")
    summary = result.summary | {"warnings": [MARKUP], "parameters": {MARKUP: {"value": 1}}}
    Solution(replace(result, summary=summary, case=MARKUP + "long" * 80)).save(folder)
    return folder


def test_the_report_is_one_file_in_the_order_of_a_readers_questions(folder):
    page = (folder / "report.html").read_text()
    assert page.index("off by about 7.1 %") < page.index("Warning:") < page.index("<h2>")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        "The obstacle", "The fit to the data", "The crowd over time", "Convergence",
        "The case as run",
    ]  # fmt: skip
    assert set(re.findall(r'(?:href|src)="(data:|#|.)', page)) == {"data:", "#"}
    assert page.count(html.escape(MARKUP)) == 3 and MARKUP not in page


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
def test_the_report_works_in_a_browser_on_a_desktop_and_a_phone(folder, tmp_path):
    (folder / "driver.html").write_text(DRIVER)
    flags = FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0)
    dom = run(CHROMIUM, *flags, f"--user-data-dir={tmp_path}", (folder / "driver.html").as_uri())
    seen = json.loads(html.unescape(re.search('data-seen="(.*?)"', dom.stdout)[1]))
    assert len(seen) == 2
    for view in seen.values():
        assert view["overflow"] == 0 and view["narrowest"] > 300 and view["title"] != "ran"
        assert view["frames"] == [view["label"]] == ["t = 1, 0 inside"]
        assert view["texts"] == [f"Warning: {MARKUP}", MARKUP + "long" * 80]


def test_a_users_own_report_is_left_alone(tmp_path):
    (tmp_path / "report.html").write_text("<title>My femfg runs</title>")
    Solution(made_up(box(4))).save(tmp_path)
    assert (tmp_path / "report.html").read_text() == "<title>My femfg runs</title>"
    assert "The game was solved" in (tmp_path / "femfg-report.html").read_text()


def test_the_findings_give_the_error_bar_the_parameters_the_prior_and_the_tracks():
    summary = hall(1).summary
    assert dict(findings(summary)) == {
        "tracks": "40 agents and 1,234 steps, 0.1 apart in time",
        "left out": "12 beyond an exit",
        "misfit to tracks": "0.4 of the RMS displacement; the residuals suggest ε = 0.005",
        "prior on b": "Matérn of order 4, with σ = 0.4 and length 0.2",
        "parameter c": "0.5 ± 0.02",
        "parameter eps": "these data cannot tell it from b",
        "population": "40 at the start, 0 at the end",
        "statistical error of b": "about 7 % (obstacle_std maps it)",
        "discretisation error of b": "about 1 %",
        "both together": "about 7.1 %",
    }
    assert "do not rely on it" in verdict(summary | {"converged": False})
