"""Jobs that meet in one result folder."""

import errno
import os
import subprocess
import sys

import pytest

import femfg
from femfg import FemfgError, InputError
from femfg.cli.main import main
from femfg.results.lock import refuse_copies, writing
from femfg.runtime.parallel import WORLD
from tests.support import ENV, GAME, SMALL

HOLD = """
import fcntl, pathlib, sys
from femfg.results.lock import writing
from femfg.runtime.parallel import WORLD

def unsupported(*_):
    raise OSError(38, "Function not implemented")

if sys.argv[2] == "False":
    fcntl.flock = unsupported
with writing(pathlib.Path(sys.argv[1]), WORLD):
    print("held", flush=True)
    input()
"""


def unsupported(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture
def srun(monkeypatch):
    def become(task, step=0, tasks=64):
        numbers = {"JOB_ID": 7, "STEP_ID": step, "PROCID": task, "STEP_NUM_TASKS": tasks}
        for name, number in (numbers | {"NTASKS": 64}).items():
            monkeypatch.setenv(f"SLURM_{name}", str(number))

    return become


@pytest.mark.parametrize("lockable", [True, False])
def test_a_folder_is_locked_while_its_job_lives(case_file, tmp_path, monkeypatch, capsys, lockable):
    if not lockable:
        monkeypatch.setattr("fcntl.flock", unsupported)
    folder, solution = tmp_path / "out", femfg.solve(GAME, *SMALL)
    words = [sys.executable, "-c", HOLD, folder, str(lockable)]
    with subprocess.Popen(words, env=ENV, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"held\n"
        assert main(["solve", str(case_file), "-o", str(folder)]) == 2
        assert (
            f"another job is writing this folder (process {job.pid} on" in capsys.readouterr().err
        )
        with pytest.raises(InputError, match="another job"):
            solution.save(folder)
        job.kill()
    solution.save(folder)
    assert not list(folder.glob(".*"))


def test_a_lease_from_another_machine_lapses(tmp_path, monkeypatch):
    monkeypatch.setattr("fcntl.flock", unsupported)
    (tmp_path / ".femfg-lease").write_text("process 1 on elsewhere")
    with pytest.raises(InputError, match="on elsewhere"), writing(tmp_path, WORLD):
        pass
    os.utime(tmp_path / ".femfg-lease", (0, 0))
    with writing(tmp_path, WORLD):
        assert str(os.getpid()) in (tmp_path / ".femfg-lease").read_text()


def test_all_copies_of_rank_0_that_want_one_folder_are_stopped(case_file, tmp_path, srun, capsys):
    srun(0)
    with writing(tmp_path, WORLD):
        pass
    srun(1)
    assert main(["solve", str(case_file), "-o", str(tmp_path)]) == 1
    message = capsys.readouterr().err
    assert "64 separate copies" in message and "srun --mpi=" in message
    srun(0)  # The first learns of it at its next iteration.
    with pytest.raises(FemfgError, match="srun --mpi="):
        refuse_copies(tmp_path)


def test_a_farm_of_tasks_and_a_serial_run_in_an_allocation_work(tmp_path, srun):
    solution = femfg.solve(GAME, *SMALL)
    for task, step, tasks, name in (
        (0, 0, 64, "a"),
        (1, 0, 64, "b"),
        (1, 1, 64, "a"),
        (0, 2, 1, "a"),
    ):
        srun(task, step, tasks)
        solution.save(tmp_path / name)
        solution.save(tmp_path / name)
    assert not list((tmp_path / "a").glob(".*"))
