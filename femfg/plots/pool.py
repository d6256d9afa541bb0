"""Processes that draw while this one solves and writes.

Importing Matplotlib and opening OpenGL take longer than a small solve, so the command opens its
pool first. A task is named as "module:function", so that this process imports neither.
"""

import os
import pkgutil
import queue
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, Self

from femfg.files.isolated import ONE_THREAD

#: Seconds after which a process is taken to hang.
_PATIENCE = 120


class RenderPool:
    """`workers` draw with Matplotlib; without any, this process does. One more may run PyVista.

    Nothing is started before `open`, or before the first task that needs it.
    """

    def __init__(self, workers: int = 0, scenes: bool = False) -> None:
        self._workers, self._scenes = workers, scenes
        self._process: subprocess.Popen[bytes] | None = None
        self._lines: list[Connection] = []
        self._idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()
        self._errands = ThreadPoolExecutor(max(workers, 1))
        self._renderer = ThreadPoolExecutor(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        for threads in (self._renderer, self._errands):
            threads.shutdown(cancel_futures=True)
        for line in self._lines:
            line.close()

    def open(self) -> None:
        if self._lines or not (count := self._workers + self._scenes):
            return
        ours, theirs = zip(*(Pipe() for _ in range(count)), strict=True)
        self._lines, descriptors = list(ours), [line.fileno() for line in theirs]
        # In a session of their own, they do not get the signals that ask the job to stop.
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "femfg.plots.worker", *map(str, descriptors)],
                stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                env=_environment(), pass_fds=descriptors, start_new_session=True,
            )  # fmt: skip
        for line in theirs:
            line.close()
        for line in ours[: self._workers]:
            self._idle.put(line)

    def render(self, task: str, *arguments: Any) -> Future[Any]:
        """A task for PyVista. Its result is None if it fails, or if there is no such process."""
        self.open()
        return self._renderer.submit(
            lambda: _ask(self._lines[-1], task, arguments) if self._scenes else None
        )

    def draw(self, task: str, *arguments: Any) -> Callable[[], Any]:
        """Start a task, and return the function that waits for it. Arguments may be futures.

        If a worker fails, that function does the task itself, so that any error is raised here.
        """

        def known() -> list[Any]:
            return [each.result() if isinstance(each, Future) else each for each in arguments]

        def delegate() -> Any:
            values, line = known(), self._idle.get()
            try:
                return _ask(line, task, values)
            finally:
                self._idle.put(line)

        def finish() -> Any:
            if errand and (result := errand.result()) is not None:
                return result
            with warnings.catch_warnings(action="ignore"):
                return pkgutil.resolve_name(task)(*known())

        self.open()
        errand = self._errands.submit(delegate) if self._workers else None
        return finish


def _ask(line: Connection, task: str, arguments: Any) -> Any:
    # PETSc would end the job on the signal that writing to a dead process raises in this thread.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    with suppress(OSError, EOFError):
        line.send((task, arguments))
        if line.poll(_PATIENCE):
            return line.recv()
    line.close()
    return None


def _environment() -> dict[str, str]:
    """The workers must find this very femfg, however this process found it."""
    root, paths = str(Path(__file__).parents[2]), [path for path in sys.path if path]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(paths if root in paths else [root, *paths]),
        **ONE_THREAD,
    }
