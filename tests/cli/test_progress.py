import signal

import pytest

from femfg.cli.progress import Progress
from femfg.model.activity import announce


def test_a_log_gets_a_line_for_each_activity_and_another_every_two_seconds(monkeypatch, capsys):
    with Progress(speaking=True):
        for now, text in enumerate(["Meshing", *(f"Reading: {k} of 5" for k in range(1, 6))]):
            monkeypatch.setattr("time.monotonic", lambda now=now: float(now))
            announce(text)
    announce("Nobody listens")
    assert capsys.readouterr().err.splitlines() == ["Meshing", "Reading: 1 of 5", "Reading: 4 of 5"]


def test_resuming_is_advised_only_if_the_folder_has_a_checkpoint_of_this_case(case_file, capsys):
    from femfg.cli.main import main

    def stopped(*settings):
        """What a run says if a signal comes during an iteration that is not worth saving."""
        words = [word for setting in settings for word in ("--set", setting)]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("femfg.forward.state.Journal.diverging", True)
            patch.setattr(Progress, "iteration", lambda *_: signal.raise_signal(signal.SIGUSR1))
            assert main([*command, *words]) == 1
        return capsys.readouterr().err.splitlines()[-1]

    command = ["solve", str(case_file), "-o", str(case_file.parent / "out")]
    assert "nothing to save" in stopped()
    assert main([*command, "--set", "solver.max_iterations=3"]) == 3
    assert "Continue with --resume" in stopped()
    assert "nothing to save" in stopped("game.diffusion=0.4")
