import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import femfg
from benchmarks.games import invert
from tests.support import ENV, command, grid, relative, run

pytestmark = pytest.mark.mpi
#: A choice of the prior, which has more to remember than one iterate.
SETTINGS = ["data.noise=1e-3", "time.steps=500", "space.cells=[30]"]
OVERRIDES = [word for setting in SETTINGS for word in ("--set", setting)]
#: The command, with a checkpoint after every iteration and a pause in which to interrupt it.
LEISURELY = """
import sys, time
from femfg.cli.main import main
from femfg.cli.progress import Progress
from femfg.results import checkpoints

checkpoints._INTERVAL, checkpoints._SHARE, show = 0, 1e9, Progress.iteration
Progress.iteration = lambda *record: show(*record) or time.sleep(0.3)
sys.exit(main())
"""


def family(pid):
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def interrupt(case_file, ranks, stop, env=ENV):
    folder = case_file.parent / "out"
    words = command(
        sys.executable, "-c", LEISURELY, "invert", case_file, "-o", folder, *OVERRIDES, ranks=ranks
    )
    with subprocess.Popen(
        words, env=env, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as job:
        while not (folder / "femfg-checkpoint" / "checkpoint.json").exists():
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.01)
        stop(job.pid)
        log = job.communicate(timeout=100)[1]
    assert job.returncode != 0 and not (folder / "summary.json").exists()
    return folder, log


def test_a_killed_run_resumes_on_other_ranks_to_the_same_answer(case_file):
    def kill_while_writing(pid):
        folder = case_file.parent / "out" / "femfg-checkpoint"
        victims, known = family(pid), set(folder.glob("state-*"))
        while set(folder.glob("state-*")) <= known:
            assert folder.exists()
        for victim in reversed(victims):
            os.kill(victim, signal.SIGKILL)

    folder, _ = interrupt(case_file, 2, kill_while_writing)
    assert (
        "Resuming after"
        in run("femfg", "invert", case_file, "-o", folder, *OVERRIDES, "--resume").stderr
    )
    found, expected = femfg.load(folder), invert(femfg.read_case(case_file, SETTINGS))
    assert (
        relative(found.sample("obstacle", grid(30)), expected.sample("obstacle", grid(30))) < 1e-6
    )


@pytest.mark.parametrize(
    ("number", "ranks", "split"),
    [(signal.SIGTERM, 1, ""), (signal.SIGINT, 2, ""), (signal.SIGUSR1, 2, "1")],
)
def test_a_signal_saves_the_last_iteration_and_stops(case_file, number, ranks, split):
    env = ENV | {"FEMFG_SPLIT_MESH": split}
    folder, log = interrupt(case_file, ranks, lambda pid: os.kill(pid, number), env)
    assert log.count("Continue with --resume") == 1
    history = json.loads((folder / "femfg-checkpoint" / "checkpoint.json").read_text())["history"]
    assert len(history) == log.count("\niteration")
