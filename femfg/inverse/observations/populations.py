"""An observation in a game of several populations: of one of them, or of the sum of all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.game import RUNNING
from femfg.fem.time_grid import Trajectory
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, OverTime, Sensitivity
from femfg.inverse.observations.base import MisfitNorm, Observation, OfTheGame
from femfg.inverse.observations.comparisons import Comparison

type Kind = Callable[[Any, Data], Observation]


class OfPopulations(OfTheGame):
    """It takes the fields of the whole game, and hands each observed population its own."""

    def __init__(self, whole: CoupledSystem, data: Data, kind: Kind) -> None:
        self._each = {
            number: kind(system, data)
            for number, system in enumerate(whole.populations)
            if data.population in (None, system.game.name)
        }
        self._first = first = next(iter(self._each.values()))
        super().__init__(whole, data)
        self.symbol = f"{first.symbol}_{data.population or 'all'}"
        self.sees_level = first.sees_level
        self._split: tuple[Fields | None, list[Fields]] = None, []

    @property
    def kind(self) -> Kind:
        return self._first.kind

    @property
    def parameters(self) -> set[str]:
        return self._first.parameters

    @property
    def time(self) -> float:
        return self._first.time

    def speed(self, comparison: Comparison) -> float:
        return self._first.speed(comparison)

    def transfer_function(self, wavenumber: float) -> float:
        return sum(own.transfer_function(wavenumber) for own in self._each.values())

    def compare(self, name: str, source: Any, norm: MisfitNorm) -> Comparison:
        return self._first.compare(name, source, norm)

    def predict(self, fields: Fields, nodes: Sequence[int]) -> Array:
        return np.sum([own.predict(at, nodes) for _, own, at in self._at(fields)], axis=0)

    def predict_at(self, fields: Fields, times: Array) -> Array:
        return np.sum([own.predict_at(at, times) for _, own, at in self._at(fields)], axis=0)

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        parts = [own.tangent(at, node, self._own(change, p)) for p, own, at in self._at(fields)]
        return np.sum(parts, axis=0)

    def increment(self, fields: Fields, nodes: Sequence[int], change: Change) -> Array:
        parts = [own.increment(at, nodes, self._own(change, p)) for p, own, at in self._at(fields)]
        return np.sum(parts, axis=0)

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        self.pull_back_all(fields, [node], dual[None], into)

    def pull_back_all(
        self, fields: Fields, nodes: Sequence[int], duals: Array, into: Sensitivity
    ) -> None:
        whole = self.whole
        for number, own, at in self._at(fields):
            rows = fields.obstacle.like(into.obstacle).of(number).rows
            found = Sensitivity(rows, into.complete, parameters=into.parameters)
            own.pull_back_all(at, nodes, duals, found)
            for total, part in ((into.value, found.value), (into.density, found.density)):
                for node, dual in part.items():
                    total[node] = total[node] + whole.zeros()
                    total[node][whole.parts[number]] += dual
            for (name, node), dual in found.others.items():
                if name in whole.aggregates.definitions:
                    into.others[name, node] += dual
                    continue
                each = [{name: dual} if p == number else {} for p in range(len(whole.parts))]
                into.density[node] += whole.unseen(each, whole.zeros().shape)

    def _at(self, fields: Fields) -> Iterator[tuple[int, Observation, Fields]]:
        if self._split[0] is not fields:
            self._split = fields, self.whole.split(fields)
        return ((number, own, self._split[1][number]) for number, own in self._each.items())

    def _own(self, change: Change, number: int) -> Change:
        whole, part, density = self.whole, self.whole.parts[number], change.density

        def own(field: OverTime | None) -> OverTime | None:
            if isinstance(field, Trajectory):
                return field.of(part)
            return field and _Mapped(field, lambda x: x[..., part])

        def other(name: str) -> OverTime:
            assert density is not None
            return _Mapped(density, lambda x: whole.seen(x)[number][name])

        names = [] if density is None else whole.populations[number].others.densities(*RUNNING)
        return Change(
            change.obstacle.of(number), own(change.value), own(density), change.parameters,
            {**change.others, **{name: other(name) for name in names}},
        )  # fmt: skip


@dataclass(frozen=True)
class _Mapped:
    field: OverTime
    function: Callable[[Array], Array]

    def __getitem__(self, node: int) -> Array:
        return self.function(self.field[node])


def of_its_populations(whole: CoupledSystem, data: Data, kind: Kind) -> Observation:
    return (
        OfPopulations(whole, data, kind)
        if whole.populations[1:]
        else kind(whole.populations[0], data)
    )
