"""A cache of compiled code that survives killed and concurrent jobs.

FFCx marks a compilation in progress with a file, which a killed job leaves behind for every later
job to wait on. Here each module is built in a private folder that is then renamed into place.
"""

import ctypes
import functools
import hashlib
import itertools
import os
import platform
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import basix
import cffi
import dolfinx
import ffcx.naming
import ufl
from mpi4py import MPI

from femfg.activity import announce
from femfg.arrays import Array
from femfg.errors import STOP_SIGNALS, FemfgError
from femfg.runtime import clock
from femfg.runtime.parallel import Comm, together
from femfg.runtime.stack import private_scratch


@functools.cache
def _processor() -> str:
    """Its architecture, its model and its instruction sets."""
    facts = Path("/proc/cpuinfo")
    first = facts.read_text().partition("\n\n")[0] if facts.exists() else platform.processor()
    kept = re.findall(r"(?m)^(?:vendor_id|cpu family|model|flags|Features|CPU \w+)\s*:.*", first)
    return "\n".join([platform.machine(), *(kept or [first])])


def _flags() -> list[str]:
    """They are part of a module's name in the cache, so unlike nodes can share one."""
    # Nothing that reorders sums or assumes finite numbers: a diverging run must show its NaNs.
    flags = ["-O3", "-g0", "-fno-math-errno", "-fno-signed-zeros", "-fno-trapping-math"]
    features = set(_processor().split())
    for group in (["avx2", "fma"], ["avx512f", "avx512dq", "avx512vl"]):
        if features.issuperset(group):
            flags += [f"-m{feature}" for feature in group]
    return flags


_FLAGS = _flags()
#: What setuptools takes from the environment when it builds a module.
_BUILD_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
#: The file in an entry that lists the others.
_MANIFEST = "manifest.txt"
#: How a compiler is reported that a request to stop has ended all the same, as through a shell.
_STOPPED = re.compile(
    "|".join(
        rf"exit (?:code|status) (?:-{n:d}|{128 + n})\b|{n.name}|{signal.strsignal(n)} signal"
        for n in STOP_SIGNALS
    )
)
_compilations = itertools.count(1)
_libraries: dict[str, ctypes.PyDLL] = {}


@clock.paused()
def compile_expression(comm: Comm, expression: Any, points: Array) -> dolfinx.fem.Expression:
    """Compile an expression for these points of the reference cell."""
    # UFL numbers its variables as it makes them, which would give each run a new signature.
    expression = ufl.algorithms.strip_variables(ufl.algorithms.expand_derivatives(expression))
    signature = ffcx.naming.compute_signature([(expression, points)], "")
    build = functools.partial(dolfinx.fem.Expression, expression, points, MPI.COMM_SELF)
    return _cached(comm, signature, lambda folder: build(jit_options=_options(folder)))


@clock.paused()
def compile_library(
    comm: Comm, signature: str, sources: Callable[[], Sequence[str]]
) -> ctypes.PyDLL:
    """A shared library from the first of these C sources that compiles."""

    def build(folder: Path) -> ctypes.PyDLL:
        if not (library := folder / "library.so").exists():
            _link(sources(), library)
        return ctypes.PyDLL(str(library))

    if comm.allreduce(signature not in _libraries, MPI.LOR):
        _libraries[signature] = _cached(comm, signature, build)
    return _libraries[signature]


def compile_file(comm: Comm, module: str, head: str = "") -> ctypes.PyDLL:
    """The library from the C file beside this Python file, with `head` put before it."""
    source = _source(module, head)
    return compile_library(comm, source, lambda: [source])


@functools.cache
def _source(module: str, head: str) -> str:
    return head + Path(module).with_suffix(".c").read_text("utf-8")


def _link(sources: Sequence[str], library: Path) -> None:
    given = " ".join(os.environ.get(name, "") for name in ("CPPFLAGS", "CFLAGS", "LDFLAGS"))
    command = [*_compiler(), *_FLAGS, *shlex.split(given), "-std=gnu11", "-w", "-fPIC", "-shared"]
    for source in sources:
        library.with_suffix(".c").write_text(source, "utf-8")
        files = [str(library.with_suffix(".c")), "-o", str(library), "-lm"]
        done = subprocess.run([*command, *files], capture_output=True, text=True, errors="replace")
        if not done.returncode:
            return
        if _STOPPED.search(f"exit code {done.returncode} {done.stderr}"):
            raise KeyboardInterrupt
    raise cffi.VerificationError(" ".join(done.stderr.split())[:300])


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def _options(folder: Path) -> dict[str, Any]:
    return {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}


def _cached[T](comm: Comm, signature: str, build: Callable[[Path], T]) -> T:
    """`build(folder)` compiles into an empty folder, and loads from a filled one."""
    toolchain = (ffcx.__version__, basix.__version__, _FLAGS, ffcx.get_options())
    python = sysconfig.get_config_vars("SOABI", "CFLAGS")
    environment = [os.environ.get(variable, "") for variable in _BUILD_VARIABLES]
    # Code that is tuned to this processor may not run on another node that shares the cache.
    environment += [_processor()] * ("native" in repr((python, environment)))
    name = hashlib.sha1(repr((signature, toolchain, python, environment)).encode()).hexdigest()

    def fill() -> Path:
        folder = cache_folder() / name
        if not _is_whole(folder):
            _compile_into(folder, build)
        return folder

    # Rank 0 compiles for all; a rank on a node with its own cache compiles again.
    together(comm, lambda: comm.rank == 0 and fill())
    return together(comm, lambda: build(fill()))


def _compile_into(folder: Path, build: Callable[[Path], object]) -> None:
    _check_compiler()
    announce(f"Compiling forms, which later runs reuse: number {next(_compilations)}")
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="building-", dir=folder.parent) as scratch:
        private = Path(scratch, folder.name)
        private.mkdir()
        try:
            with _undisturbed():
                build(private)
        except cffi.VerificationError as error:
            if _STOPPED.search(str(error)):
                raise KeyboardInterrupt from None
            raise FemfgError(
                f"The C compiler failed ({error}); check that Python's headers are "
                "installed (on Debian: apt install python3-dev) and the disk is not full."
            ) from error
        (private / _MANIFEST).write_text(_listing(private))
        try:
            if folder.exists() and not _is_whole(folder):
                folder.rename(Path(scratch, "damaged"))
            private.rename(folder)
        except OSError:
            if not folder.exists():
                private.rename(folder)
            elif not _is_whole(folder):  # Otherwise another job was faster.
                raise


@contextmanager
def _undisturbed() -> Iterator[None]:
    """A request to stop goes to the compiler too. It inherits this mask, and so finishes."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _is_whole(folder: Path) -> bool:
    """Scratch file systems purge old files one by one."""
    try:
        return (folder / _MANIFEST).read_bytes() == _listing(folder).encode()
    except OSError:
        return False


def _listing(folder: Path) -> str:
    files = sorted(path for path in folder.iterdir() if path.name != _MANIFEST and path.is_file())
    return "".join(f"{path.name} {path.stat().st_size}\n" for path in files) or "empty"


@functools.cache
def cache_folder() -> Path:
    """The first of the usual places that can be written to."""
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    usual = Path(os.environ.get("FEMFG_CACHE") or Path(base, "femfg"))
    for place in (usual.expanduser, private_scratch):
        with suppress(OSError, RuntimeError):
            if folder := place():
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder.resolve()
    raise FemfgError("No folder for compiled forms can be written to; set FEMFG_CACHE to one.")


def _check_compiler() -> None:
    compiler, own = _compiler()[0], str(Path(sys.prefix, "bin"))
    # A conda environment brings one, which is on the path only if that has been activated.
    if shutil.which(compiler) is None and shutil.which(compiler, path=own):
        os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), own])
    if shutil.which(compiler) is None:
        raise FemfgError(
            f"femfg compiles its forms but finds no C compiler ({compiler}); install one "
            "(on Debian: apt install gcc) or name one in the variable CC."
        )
