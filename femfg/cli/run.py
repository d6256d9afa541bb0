"""The commands that solve. Solvers are imported only once the case has passed its checks."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femfg.activity import announce
from femfg.cli.failure import launcher_rank, open_channel
from femfg.cli.progress import Progress
from femfg.cli.ranks import on_the_ranks, suits_one_rank
from femfg.cli.signals import noted_requests
from femfg.errors import InputError, NotConvergedError
from femfg.plots.pool import RenderPool

if TYPE_CHECKING:
    from femfg.case.case import Case
    from femfg.data.problem import Problem
    from femfg.results.checkpoints import Checkpoints
    from femfg.session import Session
    from femfg.solution import Solution


def run(
    case_file: Path,
    folder: Path,
    overrides: list[str],
    resume: bool,
    inverting: bool,
    objective: str | None = None,
) -> int:
    open_channel()
    from femfg.case.case_file import read_task

    case = read_task(case_file, overrides, inverting)
    from femfg.data.inputs import load_problem

    with Progress(not launcher_rank()):
        problem = load_problem(case, inverting, objective)
    dimension = problem.domain.dimension
    # A process that has Matplotlib already gains little from workers.
    with RenderPool(2 * ("matplotlib" not in sys.modules), inverting and dimension > 1) as pool:
        # Ranks may fill all cores, and would wait for whichever of them the pool held up.
        if launcher_rank() is None or (not launcher_rank() and suits_one_rank([problem])):
            pool.open()
            pool.render("femfg.plots.scene:warm_up", dimension)
        return on_the_ranks([problem], partial(_run, problem, folder, resume, inverting, pool))


@contextmanager
def running(
    session: "Session", problems: Mapping[str, "Problem"], folder: Path, resume: bool
) -> Iterator[tuple["Session", "Checkpoints", Progress]]:
    """The same session, which now shows progress, saves checkpoints, and stops when asked to."""
    from femfg.results.checkpoints import Checkpoints
    from femfg.results.lock import refuse_copies

    def follow(record: dict[str, Any]) -> None:
        refuse_copies(folder)
        progress.iteration(record)

    with noted_requests() as stop, Progress(session.comm.rank == 0) as progress:
        checkpoints = Checkpoints(folder, problems, session.comm, resume, stop)
        for name, problem in problems.items():
            progress.say(f"{name}: " * bool(name) + headline(problem, session.ranks))
        if resume:
            done = checkpoints.resumed_after
            progress.say(
                f"Resuming after iteration {done}." if done else "No checkpoint: starting afresh."
            )
        yield replace(session, progress=follow, checkpoints=checkpoints), checkpoints, progress


def _run(
    problem: "Problem",
    folder: Path,
    resume: bool,
    inverting: bool,
    pool: RenderPool,
    session: "Session",
) -> int:
    from femfg.design.run import optimize_problem
    from femfg.results.folder import reserved
    from femfg.runs.invert import invert_problem
    from femfg.runs.solve import solve_problem

    task = invert_problem if inverting else optimize_problem if problem.objective else solve_problem
    with reserved(folder, session.comm), running(session, {"": problem}, folder, resume) as run:
        session, checkpoints, progress = run
        try:
            solution = task(problem, session)
        except NotConvergedError as error:
            if (solution := error.solution) is None:
                raise
            checkpoints.write()
        solution.summary["checkpoint_seconds"] = checkpoints.seconds
        _deliver(solution, folder, pool, progress)
        if solution.summary["converged"]:
            checkpoints.discard()
    return 0 if solution.summary["converged"] else 3


def forecast(
    found: Path, case_file: Path, folder: Path, overrides: list[str], draws: int, seed: int
) -> int:
    open_channel()
    from femfg.case.case_file import read_task

    case = read_task(case_file, overrides, inverting=None)
    if folder.resolve() == found.resolve():
        raise InputError(f"{folder}: the forecast would replace its fit. Choose another folder.")
    with RenderPool(2 * ("matplotlib" not in sys.modules)) as pool:
        if launcher_rank() is None:
            pool.open()
        job = partial(_forecast, found, case, folder, draws, seed, pool)
        return on_the_ranks(map(_bare, [case]), job)


def _bare(case: "Case") -> "Problem":
    """With its mesh alone. What there is to say of that is said when the whole case is read."""
    from femfg.data.inputs import domain_of
    from femfg.data.problem import Problem

    with warnings.catch_warnings(action="ignore"):
        return Problem(case, domain_of(case.space, case.game), {}, ())


def _forecast(
    found: Path, case: "Case", folder: Path, draws: int, seed: int, pool: RenderPool,
    session: "Session",
) -> int:  # fmt: skip
    from femfg.forecasts.run import forecast_case
    from femfg.results.folder import reserved
    from femfg.solution import load

    fit, comm = load(found, session.comm)._contents, session.comm
    with reserved(folder, comm), Progress(comm.rank == 0) as progress:
        try:
            followed = replace(session, progress=progress.iteration)
            solution = forecast_case(fit, case, followed, draws, seed)
        except NotConvergedError as error:
            solution = error.solution
        _deliver(solution, folder, pool, progress)
    return 0 if solution.summary["converged"] else 3


def _deliver(solution: "Solution", folder: Path, pool: RenderPool, progress: Progress) -> None:
    """The pool draws while the fields are written."""
    from femfg.plots.gallery import Gallery
    from femfg.results.folder import save
    from femfg.runtime import clock

    announce("Writing the result")
    with clock.stage("Output"):
        try:
            gallery = Gallery(solution._contents, pool, pictures=True, report=True)
        finally:  # No fault in a picture may cost the result.
            save(solution._contents, folder)
        pictures, report = gallery.write_pictures(folder), gallery.write_report(folder)
    progress.summary(solution.summary, folder)
    progress.say(f"Pictures: {' '.join(map(str, pictures))}\nReport:   {report}")


def headline(problem: "Problem", ranks: int) -> str:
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
