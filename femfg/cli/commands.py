"""What each command does. Solvers are imported only once the input has passed its checks."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

from femfg.cli.failure import launcher_rank, open_channel
from femfg.cli.progress import Progress
from femfg.cli.sample import sample as sample
from femfg.errors import InputError, NotConvergedError

if TYPE_CHECKING:
    from femfg.model.problem import Problem

_EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name: str | None, folder: Path | None) -> int:
    cases = {case.parent.name: case for case in sorted(_EXAMPLES.glob("*/case.toml"))}
    if launcher_rank():
        return 0
    if name is None:
        width = max(map(len, cases)) + 2
        for title, case in cases.items():
            print(f"{title:{width}}{case.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
        return 0
    if name not in cases:
        raise InputError(f"There is no example {name!r}. The examples are {', '.join(cases)}.")
    folder = folder or Path(name)
    sources = [source for source in cases[name].parent.iterdir() if source.is_file()]
    files = {folder / source.name: source.read_bytes() for source in sources}
    for target, content in files.items():
        if target.exists() and target.read_bytes() != content:
            raise InputError(
                f"{target}: this file differs from the example's. Choose another folder."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target, content in files.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another folder."
        ) from None
    print(f"Now run: femfg invert {folder / 'case.toml'} -o {folder / 'results'}", file=sys.stderr)
    return 0


def solve(case_file: Path, folder: Path, overrides: list[str], resume: bool) -> int:
    return _run(case_file, folder, overrides, resume, inverting=False)


def invert(case_file: Path, folder: Path, overrides: list[str], resume: bool) -> int:
    return _run(case_file, folder, overrides, resume, inverting=True)


def plot(folder: Path) -> int:
    open_channel()
    from femfg.runtime.parallel import WORLD
    from femfg.solution import load

    pictures = load(folder).plot(folder)
    if WORLD.rank == 0:
        print("\n".join(map(str, pictures)), file=sys.stderr)
    return 0


def _run(
    case_file: Path,
    folder: Path,
    overrides: list[str],
    resume: bool,
    inverting: bool,
) -> int:
    open_channel()
    from femfg.io.case_file import read_task

    case = read_task(case_file, overrides, inverting)
    from femfg.io.inputs import load_problem

    with Progress(not launcher_rank()):
        problem = load_problem(case, inverting)

    from femfg.io.results.checkpoints import Checkpoints
    from femfg.io.results.folder import reserved
    from femfg.io.results.lock import refuse_copies
    from femfg.runs.forward_run import solve_problem
    from femfg.runs.inverse_run import invert_problem
    from femfg.runs.session import Session
    from femfg.runtime.parallel import WORLD

    open_channel()
    # Only now, because PETSc sets its own handlers when it starts.
    with reserved(folder, WORLD), _stop_signals() as stop, Progress(WORLD.rank == 0) as progress:
        checkpoints = Checkpoints(folder, problem, WORLD, resume, stop)
        progress.say(_headline(problem, WORLD.size))
        if resume:
            done = checkpoints.resumed_after
            progress.say(
                f"Resuming after iteration {done}." if done else "No checkpoint: starting afresh."
            )

        def follow(record: dict[str, Any]) -> None:
            refuse_copies(folder)
            progress.iteration(record)

        session = Session(WORLD, follow, progress.show, checkpoints)
        try:
            solution = (invert_problem if inverting else solve_problem)(problem, session)
        except NotConvergedError as error:
            if (solution := error.solution) is None:
                raise
            checkpoints.write()
        solution.summary["checkpoint_seconds"] = checkpoints.seconds
        progress.show("Writing the result")
        solution.save(folder)
        if solution.summary["converged"]:
            checkpoints.discard()
        progress.summary(solution.summary, folder)
        pictures = solution.plot(folder, animation=False)
        progress.say(f"Pictures: {' '.join(map(str, pictures))}")
    return 0 if solution.summary["converged"] else 3


@contextmanager
def _stop_signals() -> Iterator[Callable[[], bool]]:
    """Note the signals with which users and schedulers ask a job to stop, rather than die."""
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _headline(problem: "Problem", ranks: int) -> str:
    case, domain = problem.case, problem.domain
    sides = ", ".join(
        f"{axis} {'periodic' if wraps else 'walled'}"
        for axis, wraps in zip("xyz", domain.periodic, strict=False)
    )
    cells = (
        "×".join(map(str, domain.cells)) if isinstance(domain.cells, tuple) else domain.simplices
    )
    steps = f"{case.time.steps} {case.time.scheme} steps" if case.time.steps else "stationary"
    return (
        f"{cells} cells of degree {case.space.degree} ({sides}), {steps}, "
        f"{ranks} rank{'s' * (ranks > 1)}"
    )
