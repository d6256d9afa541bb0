import pytest
from hypothesis import settings

import femfg
from femfg.data.inputs import load_problem
from tests.support import ROOT

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture
def case_file(tmp_path):
    """The paper's 1D case, in a folder of its own."""
    path = tmp_path / "case.toml"
    path.write_bytes((ROOT / "femfg" / "examples" / "paper1d" / "case.toml").read_bytes())
    return path


@pytest.fixture
def load():
    """Reads the inputs of an inversion from one data block, by default on the unit torus."""

    def load(space=None, game=None, **block):
        terms = {"coupling": "m", "initial_density": 1, "terminal_cost": 0} | (game or {})
        case = femfg.Case(
            femfg.Game(diffusion=0.3, **terms),
            space or femfg.Space(cells=(4, 4)),
            femfg.Time(horizon=1, steps=10),
            (femfg.Data(**{"kind": "value"} | block),),
        )
        return load_problem(case, inverting=True)

    return load


@pytest.fixture
def write(tmp_path):
    def write(text, name="data.txt"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def in_process(monkeypatch):
    """Spares the start of a child for each intact HDF5 file."""
    monkeypatch.setattr("femfg.data.tables.reader.isolated", lambda read, *given: read(*given))
