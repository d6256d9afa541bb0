import signal

import numpy as np
import pytest

import femfg
from femfg.activity import announce, listening, mention
from femfg.cli.progress import Progress
from tests.support import GAME, grid


def test_a_log_gets_a_line_for_each_activity_and_another_every_two_seconds(monkeypatch, capsys):
    with Progress(speaking=True):
        for now, text in enumerate(["Meshing", *(f"Reading: {k} of 5" for k in range(1, 6))]):
            monkeypatch.setattr("time.monotonic", lambda now=now: float(now))
            announce(text)
    announce("Nobody listens")
    assert capsys.readouterr().err.splitlines() == ["Meshing", "Reading: 1 of 5", "Reading: 4 of 5"]


def test_a_detail_is_logged_only_after_a_silence(monkeypatch, capsys):
    monkeypatch.setattr("time.monotonic", lambda: 0.0)
    with Progress(speaking=True):
        for now in range(1, 10):
            monkeypatch.setattr("time.monotonic", lambda now=now: float(now))
            mention(f"Sweeping: step {now}")
    assert capsys.readouterr().err.splitlines() == ["Sweeping: step 4", "Sweeping: step 8"]


def test_every_stage_of_a_slow_run_says_how_far_it_is(monkeypatch, tmp_path):
    monkeypatch.setattr("femfg.activity._SILENCE", -1.0)
    monkeypatch.setattr("femfg.data.inputs._LARGE", 0)
    room = femfg.Space(polygon="POLYGON ((0 0, 1 0, 1 1, 0 1, 0 0))", cell_size=0.15, degree=1)
    arguments, points = (room, femfg.Time(horizon=0.3, steps=6)), grid(6, 6)
    values = femfg.solve(GAME, *arguments).sample("value", points)
    np.savetxt(file := tmp_path / "u.csv", np.c_[points, values], delimiter=",")
    with listening((heard := []).append):
        femfg.invert(GAME, *arguments, femfg.Data(kind="value", file=file, noise=1e-2))
    activities = {text.split()[0] for text in heard}
    assert activities >= {"Meshing", "Reading", "Setting", "Sweeping", "Solving", "Computing"}
    assert "Reading u.csv: 100%" in heard


def test_resuming_is_advised_only_if_the_folder_has_a_checkpoint_of_this_case(case_file, capsys):
    from femfg.cli.main import main

    def stopped(*settings):
        """What a run says if a signal comes during an iteration that is not worth saving."""
        words = [word for setting in settings for word in ("--set", setting)]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("femfg.solvers.history.History.diverging", True)
            patch.setattr(Progress, "iteration", lambda *_: signal.raise_signal(signal.SIGUSR1))
            assert main([*command, *words]) == 1
        return capsys.readouterr().err.splitlines()[-1]

    command = ["solve", str(case_file), "-o", str(case_file.parent / "out")]
    assert "nothing to save" in stopped()
    assert main([*command, "--set", "solver.max_iterations=3"]) == 3
    assert "Continue with --resume" in stopped()
    assert "nothing to save" in stopped("game.diffusion=0.4")
