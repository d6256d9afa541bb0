"""The manual runs as written. Blocks marked `console` set up machines, and are only shown."""

import re
import sys
import tomllib

import pytest
import tomli_w

import femfg
from tests.support import ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def runnable(page):
    marks = [pytest.mark.mpi] * ("mpirun" in "".join(blocks(page, "sh")))
    return pytest.param(page, id=page.stem, marks=marks + [pytest.mark.slow] * (page != PAGES[0]))


@pytest.mark.parametrize("page", [runnable(p) for p in PAGES if blocks(p, "sh", "python")])
def test_the_commands_and_snippets_of_a_page_run(page, tmp_path):
    for text in blocks(page, "toml"):
        if named := re.match(r"# (\S+\.toml)\n", text):
            (tmp_path / named[1]).write_text(text, "utf-8")
    script = "".join(blocks(page, "sh"))
    done = run("bash", "-ec", script, cwd=tmp_path, env={"FEMFG_SPLIT_MESH": ""})
    assert "WARNING!" not in done.stdout + done.stderr  # PETSc's, of options that it never read.
    run(sys.executable, "-c", "".join(blocks(page, "python")), cwd=tmp_path)


#: What a block of the docs leaves out.
REST = {
    "space": {"cells": [4, 4], "periodic": False},
    "time": {"horizon": 12.0, "steps": 10},
    "game": {"diffusion": 1, "coupling": 0, "initial_density": 1, "terminal_cost": 0},
}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.stem)
def test_every_toml_block_is_a_case_or_completes_one(page, tmp_path):
    for text in blocks(page, "toml"):
        document = tomllib.loads(text)
        for name in re.findall(r'(?:file|mesh) = "(.*?)"', text):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).touch()
        for table, keys in ({} if re.match(r"# \S+\.toml\n", text) else REST).items():
            if not {"polygon", "mesh", "stationary"} & document.get(table, {}).keys():
                document[table] = keys | document.get(table, {})
        if "final_density" in document["game"]:
            del document["game"]["terminal_cost"]
        (tmp_path / "block.toml").write_text(tomli_w.dumps(document), "utf-8")
        assert femfg.read_case(tmp_path / "block.toml").game, text


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"


def test_every_key_and_public_name_is_documented():
    keys = (ROOT / "docs" / "case-file.md").read_text()
    tables = femfg.Space, femfg.Time, femfg.Game, femfg.Data, femfg.Inverse, femfg.Output
    tables += femfg.Solver, femfg.Boundary, femfg.Parameter, femfg.File
    names = {name for table in tables for name in table.model_fields}
    spelled = {name.strip("[]") for name in re.findall(r"`([\w\[\]]+)`", keys)}
    assert names - spelled == {"values"}
    api = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in femfg.__all__ if not re.search(rf"[`.]{name}\b", api)] == []
