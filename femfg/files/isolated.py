"""Readers that run in a process of their own.

On a damaged file, HDF5 and meshio may loop for ever, allocate whatever a header declares, or end
the interpreter. A child that is limited in time and memory turns each of these into a message.
"""

import contextlib
import os
import pickle
import resource
import subprocess
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from femfg.errors import InputError

#: Seconds of processor time, to which each 200 kB of the file add one.
SECONDS = 10
#: Bytes of address space, to which each byte of the file adds a hundred.
_MEMORY = 6 * 2**30
#: Each thread of a BLAS reserves over 100 MB. Which variable it heeds depends on its build.
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS")}


def isolated[T](read: Callable[..., T], path: Path, *arguments: Any) -> T:
    """`read(path, *arguments)`, with its warnings and its `InputError`."""
    # Some formats keep their arrays in a second file.
    size = sum(file.stat().st_size for file in (path, path.with_suffix(".h5")) if file.is_file())
    failure = f"{path}: the file is damaged, or cannot be read ({{}}). Export it again."
    return in_child(partial(read, path, *arguments), size, failure)


def in_child[T](task: Callable[[], T], size: int, failure: str) -> T:
    """A task on about `size` bytes. The `failure` gets the reason in place of its last {}."""
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        **ONE_THREAD,
        "MPI4PY_RC_INITIALIZE": "0",  # An MPI build of netCDF4 would try to join the job.
        "HDF5_USE_FILE_LOCKING": "FALSE",  # Many cluster file systems cannot lock.
    }
    limits = SECONDS + size // 200_000, _MEMORY + 100 * size
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__, *map(str, limits)],
        input=pickle.dumps(task),
        capture_output=True, env=os.environ | settings, check=False,
    )  # fmt: skip
    if child.returncode:
        last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        reason = last if child.returncode > 0 else "its library crashed, or did not come to an end"
        raise InputError(reason[:160].join(failure.rsplit("{}", 1)))
    result, remarks = pickle.loads(child.stdout)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)
    if isinstance(result, InputError):
        raise result
    return result


def _serve(seconds: int, memory: int) -> None:
    limits = {resource.RLIMIT_CPU: seconds, resource.RLIMIT_AS: memory, resource.RLIMIT_CORE: 0}
    for kind, limit in limits.items():
        with contextlib.suppress(ValueError, OSError):  # A stricter limit may be set already.
            resource.setrlimit(kind, (limit, limit))
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not get into the answer.
    task = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = task()
        except InputError as error:
            result = error
    remarks = [w.message for w in caught or () if issubclass(w.category, UserWarning)]
    with answer:
        pickle.dump((result, remarks), answer)


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
