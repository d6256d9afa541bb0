"""The folder of a joint fit is replaced whole or not at all, and nothing else writes into it."""

import errno
import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import femfg
from femfg.results import folder as result_folder
from femfg.results import series
from femfg.runtime.parallel import WORLD
from tests.support import DATA

STORED = DATA / "format3" / "series" / "fit"


class Killed(BaseException):
    pass


@pytest.fixture
def fit(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "fit"))


@pytest.fixture(scope="module")
def later():
    """Another fit, without the experiment `medium`."""
    summary = series.stored(STORED) | {"history": []}
    del summary["experiments"]["medium"]
    parts = {name: result_folder.load(STORED / name, WORLD) for name in summary["experiments"]}
    return {n: replace(x, summary=x.summary | {"history": []}) for n, x in parts.items()}, summary


def is_later(folder):
    """The parts come first, as each must find the fit whole by itself."""
    found = {not femfg.load(folder / name).summary["history"] for name in ("thin", "dense", "")}
    assert found == {not (folder / "medium" / "summary.json").exists()}
    return found.pop()


def test_a_full_disk_leaves_the_earlier_fit(fit, later, monkeypatch):
    def write(place, *given, real=result_folder.write_shards, calls=itertools.count()):  # noqa: B008
        if next(calls):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(place, *given)

    monkeypatch.setattr(result_folder, "write_shards", write)
    with pytest.raises(OSError, match="No space"):
        series.save(*later, fit, WORLD)
    assert not is_later(fit) and not list(fit.glob(".femfg-*"))


def test_a_kill_at_any_rename_leaves_one_fit(tmp_path, later, monkeypatch):
    outcomes, real = [], Path.rename
    for fatal in itertools.count():
        folder, calls = Path(shutil.copytree(STORED, tmp_path / str(fatal))), itertools.count()
        (folder / "medium" / "mine.txt").touch()

        def rename(path, target, calls=calls, fatal=fatal):
            if next(calls) == fatal:
                raise Killed
            return real(path, target)

        monkeypatch.setattr(Path, "rename", rename)
        try:
            series.save(*later, folder, WORLD)
            break
        except Killed:
            outcomes.append(is_later(folder))
            assert (folder / "medium" / "mine.txt").exists()
    assert outcomes[:2] == [False, True] and all(outcomes[1:]) and len(outcomes) > 10


@pytest.mark.parametrize("inner", ["thin", "other", "thin/below", "thin/solution-data"])
def test_nothing_is_written_inside_a_joint_fit(fit, tmp_path, inner):
    (link := tmp_path / "link").symlink_to(fit)
    before, part = set(fit.rglob("*")), femfg.load(fit / "dense")
    for folder in (fit, link):
        with pytest.raises(femfg.InputError, match="lies inside the result"):
            part.save(folder / inner)
    assert set(fit.rglob("*")) == before


def test_nothing_is_written_inside_the_files_of_a_result(tmp_path):
    shutil.copytree(STORED / "dense", tmp_path / "one")
    with pytest.raises(femfg.InputError, match="lies inside the result"):
        femfg.load(tmp_path / "one").save(tmp_path / "one" / "solution-data" / "again")


def test_parts_of_different_runs_are_refused(fit, later, tmp_path):
    result_folder.save(later[0]["thin"], tmp_path / "thin")
    for other in (tmp_path / "thin", STORED / "dense"):
        shutil.rmtree(fit / "thin")
        shutil.copytree(other, fit / "thin")
        with pytest.raises(femfg.InputError, match="its part thin comes from another run"):
            femfg.load(fit)
