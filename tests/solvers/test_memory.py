"""Python collects cycles by the count of objects, so it would let large arrays pile up in them."""

import gc
import weakref

import pytest

from benchmarks.features import route
from benchmarks.games import example, solve
from femfg.game.linearization import Equations

CASES = {
    "a queue": lambda: route(1.0),
    "a market": lambda: example("price"),
    "a final density": lambda: example("bridge"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_matrices_of_past_newton_steps_are_freed_at_once(name, monkeypatch):
    alive, counts, linearize = weakref.WeakSet(), [], Equations.linearize

    def counting(*arguments):
        alive.add((linear := linearize(*arguments)).blocks)
        counts.append(len(alive))
        return linear

    monkeypatch.setattr(Equations, "linearize", counting)
    gc.disable()
    try:
        solve(CASES[name]())
    finally:
        gc.enable()
    assert max(counts) <= 3 < len(counts)
