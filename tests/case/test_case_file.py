import pytest

import femfg
from femfg import InputError
from femfg.case.case_file import read_task, write_case


def test_all_faults_are_reported_together(case_file):
    faults = ["game.difusion=1", "time.steps=0", "space.degree=7", "solvr.x=1", "data.file=no.csv"]
    with pytest.raises(InputError) as caught:
        femfg.read_case(case_file, faults)
    lines = str(caught.value).splitlines()
    assert len(lines) == 5 and all(line.startswith(str(case_file)) for line in lines)
    for part in ("Did you mean diffusion?", "Did you mean solver?", "time.steps", "no.csv"):
        assert part in str(caught.value)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("game.diffusion=-1", "game.diffusion: should be 0 or more"),
        ("game.diffusion=nan", "game.diffusion: should be a finite"),
        ("game.diffusion=true", "game.diffusion"),
        ("game.obstacle=sin(y)", "y does not exist in 1D"),
        ("game.coupling=ms", "set game.smoothing"),
        ("game.coupling=p", "unknown name 'p'"),
        ("space.cells=[2]", "at least 3"),
        ("space.size=[1, 2]", "size needs 1 entries"),
        ("time.scheme=rk4", "'second-order' or 'euler'"),
        ("data.time=1", "at or after the horizon"),
        ("data.kind=density", "needs a time after 0"),
        ("data.interval=0.1", "terminal_rate"),
        ("data[2].noise=0.1", "numbered from 1 to 1"),
        ("inverse.regularization=-1", '"auto" or a number'),
        ("steps", "TABLE.KEY=VALUE"),
    ],
)
def test_a_fault_names_its_key_and_cause(case_file, override, message):
    with pytest.raises(InputError, match=message):
        femfg.read_case(case_file, [override])


def test_overrides_take_toml_values_and_bare_words(case_file):
    overrides = ["space.cells=[9]", "game.coupling=2*m", "game.obstacle=0", "petsc.ksp_rtol=1e-3"]
    case = femfg.read_case(case_file, overrides)
    assert (case.space.cells, case.game.coupling, case.game.obstacle) == ((9,), "2*m", "0.0")
    assert case.solver.petsc == {"ksp_rtol": 1e-3}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_saved_on_windows_reads_the_same(case_file, encoding):
    clean, text = femfg.read_case(case_file), "# café\n" + case_file.read_text()
    case_file.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert femfg.read_case(case_file) == clean


def test_solve_ignores_the_data_blocks(case_file):
    assert read_task(case_file, ["data.file=absent.csv"], inverting=False).data == ()


def test_the_written_case_reads_back_from_its_folder(case_file, tmp_path):
    (tmp_path / "b.csv").touch()
    (tmp_path / "out").mkdir()
    case = femfg.read_case(case_file, ["game.obstacle={file='b.csv'}", "petsc.tao_monitor=true"])
    (tmp_path / "out" / "again.toml").write_text(write_case(case, tmp_path / "out"))
    again = femfg.read_case(tmp_path / "out" / "again.toml")
    assert again.game.obstacle.file.samefile(tmp_path / "b.csv")
    assert (again.space, again.time, again.data) == (case.space, case.time, case.data)
    assert again.solver.petsc == {"tao_monitor": True}


def test_descriptions_are_immutable_and_checked_from_python():
    time = femfg.Time(horizon=1, steps=10)
    with pytest.raises(ValueError, match="frozen"):
        time.steps = 3
    with pytest.raises(InputError, match="Did you mean steps"):
        time.replace(step=3)
