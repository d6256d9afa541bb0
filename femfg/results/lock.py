"""One job at a time writes a result folder. A job that is killed leaves no lock behind."""

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from femfg.errors import FemfgError, InputError
from femfg.runtime.parallel import Comm, on_root
from femfg.runtime.stack import separate_task, srun_remedy

_LOCK, _LEASE, _CLAIM = ".femfg-lock", ".femfg-lease", ".femfg-task-"
#: Where files cannot be locked, a lease lapses this many seconds after its last renewal.
_TERM = 30.0
_held: set[Path] = set()


@contextmanager
def writing(folder: Path, comm: Comm) -> Iterator[None]:
    """Create the folder, and keep other jobs out of it. A job may enter more than once."""
    with ExitStack() as exits:

        def enter() -> None:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                if (place := folder.resolve()) not in _held:
                    _claim(folder)
                    exits.enter_context(_lock(folder))
                    _held.add(place)
                    exits.callback(_held.remove, place)
            except OSError as error:
                raise InputError(
                    f"{folder}: results cannot be written here ({error.strerror}). "
                    "Choose another folder."
                ) from None
            refuse_copies(folder)

        on_root(comm, enter)
        yield
        on_root(comm, exits.close)  # No rank goes on before the folder is free.


def refuse_copies(folder: Path) -> None:
    """Stop if another task of the same srun wants this folder: they were meant to be one job."""
    if (task := separate_task()) and len(list(folder.glob(f"{_CLAIM}{task.step}-*"))) > 1:
        raise FemfgError(
            f"srun started {task.total} separate copies of rank 0, and several would write "
            f"{folder}. {srun_remedy()}"
        )


def _claim(folder: Path) -> None:
    """Leave this task's mark, which outlasts it, and remove those of earlier job steps."""
    task = separate_task()
    for claim in folder.glob(f"{_CLAIM}*"):
        if not (task and claim.name.startswith(f"{_CLAIM}{task.step}-")):
            claim.unlink(missing_ok=True)
    if task:
        (folder / f"{_CLAIM}{task.step}-{task.number}").touch()
        refuse_copies(folder)


@contextmanager
def _lock(folder: Path) -> Iterator[None]:
    """The kernel releases this lock when its holder dies."""
    path = folder / _LOCK
    with ExitStack() as exits:
        file = exits.enter_context(path.open("a+b", buffering=0))
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _busy(path) from None
            exits.enter_context(_lease(folder / _LEASE))
        else:
            # The holder before may have removed the file between our opening and locking it.
            if not path.exists() or path.stat().st_ino != os.fstat(file.fileno()).st_ino:
                exits.enter_context(_lock(folder))
        exits.callback(path.unlink, missing_ok=True)
        file.truncate(0)
        file.write(_holder().encode())
        yield


@contextmanager
def _lease(path: Path) -> Iterator[None]:
    """For a file system without locks: a file that its holder keeps touching."""
    with suppress(FileNotFoundError):
        if time.time() - path.stat().st_mtime > _TERM or _holder_died(path):
            path.unlink()
    try:
        with path.open("x") as file:
            file.write(_holder())
    except FileExistsError:
        raise _busy(path, f" If it was killed, try again in {_TERM:.0f} s.") from None
    released = threading.Event()

    def renew() -> None:
        while not released.wait(_TERM / 6):
            with suppress(OSError):
                os.utime(path)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        released.set()
        path.unlink(missing_ok=True)


def _holder(process: int | str | None = None) -> str:
    return f"process {process or os.getpid()} on {socket.gethostname()}"


def _holder_died(path: Path) -> bool:
    """Known only of a holder on this machine."""
    holder = path.read_text()
    process = holder.removeprefix("process ").partition(" ")[0]
    local = holder == _holder(process) and Path("/proc/self").exists()
    return local and not Path("/proc", process).exists()


def _busy(path: Path, advice: str = "") -> FemfgError:
    refuse_copies(path.parent)
    holder = "just starting"
    with suppress(OSError):
        holder = path.read_text() or holder
    return InputError(
        f"{path.parent}: another job is writing this folder ({holder}). Wait for it, or choose "
        f"another folder.{advice}{f' {srun_remedy()}' if separate_task() else ''}"
    )
