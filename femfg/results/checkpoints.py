"""Checkpoints. Each goes into a folder of its own, and counts once a small file names it."""

import hashlib
import shutil
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.game import known_fields, populations
from femfg.case.populations import OWN_KEYS
from femfg.case.tracks import Tracks
from femfg.case.triangulation import Triangulation
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.data.sightings import Sightings
from femfg.errors import InputError, StoppedError
from femfg.fem.space import NodalSpace
from femfg.results.contents import FORMAT_VERSION, Rows, check_version, stored_as
from femfg.results.files import read_json, write_json
from femfg.results.shards import Shards, write_shards
from femfg.runtime import clock
from femfg.runtime.parallel import Comm, anywhere, on_root, together
from femfg.solvers.history import History, Record
from femfg.solvers.state import RestartState, State

FOLDER, _POINTER = "femfg-checkpoint", "checkpoint.json"
#: A checkpoint is due when the last one's cost is this share of the time since,
_SHARE = 0.03
#: and at least this many seconds have passed.
_INTERVAL = 1.0


class Checkpoints:
    """Saves the state of a run now and then, and when `stop_requested` says so."""

    def __init__(
        self,
        folder: Path,
        problems: Mapping[str, Problem],
        comm: Comm,
        resume: bool,
        stop_requested: Callable[[], bool],
    ) -> None:
        self._folder, self._comm, self._stop_requested = folder / FOLDER, comm, stop_requested
        self._identity = {
            f"{name}{': ' * bool(name)}{key}": digest
            for name, problem in problems.items()
            for key, digest in fingerprint(problem).items()
        } | {"the list of cases": _digest(list(problems))}
        self._stored = on_root(comm, self._read_pointer) if resume else None
        self._run: tuple[Sequence[NodalSpace], State, History] | None = None
        self._due = time.perf_counter() + _INTERVAL
        #: The time spent writing.
        self.seconds = 0.0

    @property
    def resumed_after(self) -> int | None:
        return self._stored and len(self._stored["history"])  # type: ignore[return-value]

    @property
    def _saved(self) -> bool:
        """Whether the folder holds a checkpoint from which this case can resume."""
        try:
            return on_root(self._comm, self._read_pointer) is not None
        except InputError:
            return False

    def restore(self, spaces: Sequence[NodalSpace], state: State) -> list[Record]:
        """Put the stored iterate, if there is one to resume, into `state`. Return its history.

        There is a space for each experiment. The unknowns are those of the first.
        """
        if (stored := self._stored) is None:
            return []
        state.parameters = state.parameters | stored.get("parameters", {})
        state.restart = _restart_state(stored["memo"])
        for other, cautious in zip(state.others, stored.get("cautious", []), strict=True):
            other.restart.cautious = cautious
        for number, (space, own) in enumerate(zip(spaces, state.each, strict=True)):
            shards = Shards(
                _place(self._folder / stored["generation"], number), space, stored["shards"]
            )
            rows = together(self._comm, partial(_open, shards, fields := _fields(own, space)))
            for step, row in enumerate(fields["policy"]):
                row[:] = rows["policy"][step]
            obstacle = rows["obstacle"]
            own.obstacle = own.obstacle.like(np.array([obstacle[k] for k in range(len(obstacle))]))
            own.parameters |= {
                n: rows[stored_as(n)][0] for n in own.parameters if np.ndim(own.parameters[n])
            }
        return stored["history"]

    def follow(self, spaces: Sequence[NodalSpace], state: State, history: History) -> None:
        """From now on, this is the run to save."""
        self._run = spaces, state, history

    def __call__(self, *_: object) -> None:
        """A listener, for the run itself and for the solves that serve it."""
        if anywhere(self._comm, self._stop_requested()):
            self.write()
            advice = "Continue with --resume." if self._saved else "There was nothing to save yet."
            raise StoppedError(f"Stopped by a signal. {advice}")
        if self._comm.bcast(time.perf_counter() > self._due):
            self.write()

    @clock.paused()
    @clock.stage("Output")
    def write(self) -> None:
        if self._run is None:
            return
        (spaces, state, history), start = self._run, time.perf_counter()
        if history.diverging:
            return
        generation = self._folder / on_root(self._comm, lambda: f"state-{time.time_ns()}")
        for number, (space, own) in enumerate(zip(spaces, state.each, strict=True)):
            on_root(self._comm, partial(_place(generation, number).mkdir, parents=True))
            write_shards(_place(generation, number), space, _fields(own, space))
        pointer = {
            "format_version": FORMAT_VERSION,
            "case": self._identity,
            "generation": generation.name,
            "shards": self._comm.size,
            "parameters": {n: value for n, value in state.parameters.items() if not np.ndim(value)},
            "cautious": [other.restart.cautious for other in state.others],
            "memo": asdict(state.restart),
            "history": history.records,
        }

        def commit() -> None:
            write_json(self._folder / _POINTER, pointer)
            for old in set(self._folder.glob("state-*")) - {generation}:
                shutil.rmtree(old)

        on_root(self._comm, commit)
        cost = time.perf_counter() - start
        self.seconds += cost
        self._due = time.perf_counter() + max(_INTERVAL, cost / _SHARE)

    def discard(self) -> None:
        def remove() -> None:
            (self._folder / _POINTER).unlink(missing_ok=True)
            shutil.rmtree(self._folder, ignore_errors=True)

        on_root(self._comm, remove)

    def _read_pointer(self) -> dict[str, Any] | None:
        if not (self._folder / _POINTER).exists():
            return None
        stored = read_json(self._folder / _POINTER)
        check_version(stored, self._folder)
        changed = [
            name for name, digest in stored["case"].items() if self._identity.get(name) != digest
        ]
        if changed:
            raise InputError(
                f"{self._folder}: this checkpoint belongs to a different case "
                f"({', '.join(changed)} changed). Restore the case, or leave out --resume."
            )
        return stored


def _place(generation: Path, experiment: int) -> Path:
    return generation / str(experiment or "")


def _fields(state: State, space: NodalSpace) -> dict[str, Array]:
    """The policy has a row for each population at each step, and is no copy."""
    count = space.comm.allreduce(state.policy.shape[1]) // space.dofs
    policy = state.policy.reshape(count * len(state.policy), space.size)
    fields = {stored_as(n): value[None] for n, value in state.parameters.items() if np.ndim(value)}
    return {"policy": policy, "obstacle": state.obstacle.rows, **fields}


def _open(shards: Shards, names: Iterable[str]) -> dict[str, Rows]:
    return {name: shards.rows(name) for name in names}


def _restart_state(memo: dict[str, Any]) -> RestartState:
    """Earlier releases wrote fewer keys, and `direct` where that method had taken over."""
    # In version 1, a diffusion was the mark of a cautious iteration.
    keys = {"cautious": "diffusion" in memo, **memo}
    keys.setdefault("gauss_newton", keys.pop("direct", False))
    return RestartState(**keys)


def fingerprint(problem: Problem) -> dict[str, str]:
    """A digest of each thing that decides the answer; of the contents of files, not their names.

    Keys that version 1 did not have count only if they are set, which keeps its checkpoints valid.
    For the same reason, later ones get digests of their own: only stored digests are compared.
    """
    case, domain = problem.case, problem.domain
    game, inverse = case.game, case.inverse
    parts: dict[str, Any] = {
        "space": [
            domain.size,
            domain.periodic,
            domain.cells,
            case.space.degree,
            case.space.stabilization,
        ],
        "time": [case.time.horizon, case.time.steps, case.time.scheme],
        "game": [game.diffusion, game.hamiltonian, game.coupling, game.smoothing, game.max_speed],
        "data": [
            [block.kind, block.moment(case.time.horizon or 0.0), block.noise, block.seed, source]
            for block, source in zip(case.data, problem.data, strict=True)
        ],
        "inverse": [
            inverse.method,
            inverse.lower,
            inverse.upper,
            inverse.regularization,
            "h1" if inverse.penalty == "auto" else inverse.penalty,
        ],
    }
    parts["game"] += [problem.fields.get(name) for name in ("initial_density", "terminal_cost")]
    if not case.data or any(block.synthetic for block in case.data):
        parts["game"].append(problem.fields["obstacle"])
    numbers = {n: entry for n, entry in game.parameters.items() if n not in known_fields(game)}
    later: dict[str, list[Any]] = {
        "space": [case.space.origin],
        "game": [numbers, game.mass, game.boundary],
        "data": [b.sigma or (b.interval if b.kind == "tracks" else None) for b in case.data],
        "inverse": [inverse.positive, inverse.knots],
    }
    for name, stated in later.items():
        parts[name] += stated if any(stated) else []
    groups = domain.cells.groups if isinstance(domain.cells, Triangulation) else {}
    parts["mesh groups"] = [
        [door.name, groups.get(door.name)] for door in game.boundary if door.name
    ]
    parts["data.view"] = [[block.view, block.likelihood] for block in case.data]
    parts["inverse.obstacle"] = inverse.obstacle == "given" and [problem.fields["obstacle"]]
    secret = case.data and inverse.recovers and not any(block.synthetic for block in case.data)
    wider = ("discount", "final_density", "switch")
    keys = [k for k in OWN_KEYS if k not in ("speed", *wider) and not (secret and k == "obstacle")]
    parts["data.name"] = [[b.name, game.lines.get(b.name)] for b in case.data if b.name]
    parts["the objective"] = problem.objective
    parts["aggregates"] = [game.aggregates, game.cooperative]
    for key in wider:
        parts[f"game.{key}"] = [
            own.fields.get(key, getattr(own.case.game, key))
            for own in problem.populations().values()
        ]
    parts["known fields"] = [problem.fields[f"parameters.{name}"] for name in known_fields(game)]
    parts["game"] += [own.speed for own in populations(game) if own.speed is not None]
    parts["populations"] = [
        [name, [own.fields.get(key, getattr(own.case.game, key)) for key in keys]]
        for name, own in problem.populations().items()
        if name
    ]
    if game.populations:
        owners = [door.population for door in game.boundary], [b.population for b in case.data]
        parts["populations"] += [owners, inverse.obstacle == "each"]
    chosen = inverse.penalty == "auto" and inverse.regularization == "auto"
    parts["inverse.penalty"] = "matern" if chosen else parts["inverse"][4]
    return {name: _digest(part) for name, part in parts.items()}


def _digest(value: Any) -> str:
    if isinstance(value, Readings):
        columns = (getattr(value.samples, name) for name in ("points", "values", "times", "sigma"))
        value = [column for column in columns if column is not None]
    if isinstance(value, dict) and any(isinstance(time, float) for time in value):  # Frames of b.
        value = list(value.items())
    if isinstance(value, Tracks):
        value = [value.ids, value.times, value.points]
    if isinstance(value, Sightings):
        value = [value.times, value.points]
    if isinstance(value, Triangulation):
        value = [value.points, value.cells, value.vertices, value.periodic]
    if isinstance(value, list | tuple):
        value = ",".join(map(_digest, value))
    content = (
        value.astype("<f8").tobytes() if isinstance(value, np.ndarray) else str(value).encode()
    )
    return hashlib.sha256(content).hexdigest()[:16]
