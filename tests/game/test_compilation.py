"""Numbers reach the compiled forms as arguments, so that a study over them compiles once."""

import pytest

import femfg
from femfg import Boundary, Game, Space, Time
from tests.support import grid, relative

NUMBERS = {"eps": 0.3, "power": 0.5, "weight": 1.5, "toll": 0.2, "flux": 0.7}


def game(eps, power, weight, toll, flux, **keys):
    return Game(
        diffusion=eps,
        hamiltonian=f"p^2/(2*(1 + m)^{power})",
        coupling=f"{weight}*m*(1 + t)",
        initial_density="2 - x",
        terminal_cost=f"{toll}*(1 - x)*m",
        obstacle=f"{weight}*sin(3*x)",
        boundary=[
            Boundary(kind="entrance", where="x < 0.01", flux=flux),
            Boundary(kind="exit", where="x > 0.99", cost=f"{toll}*(0.5 - t)"),
        ],
        **keys,
    )


def spelt_out(numbers):
    return game(**numbers)


def named(numbers):
    return game(*numbers, parameters=numbers)


def value(game):
    space = Space(cells=10, degree=2, periodic=False)
    return femfg.solve(game, space, Time(horizon=0.5, steps=10)).sample("value", grid(9))


@pytest.mark.parametrize("form", [spelt_out, named])
def test_other_numbers_take_effect_and_need_no_other_code(form, monkeypatch):
    from femfg.runtime import jit

    # What is asked of the cache counts, since an earlier run may have filled it.
    signatures, cached = set(), jit._cached

    def recorded(comm, signature, build):
        signatures.add(signature)
        return cached(comm, signature, build)

    monkeypatch.setattr(jit, "_cached", recorded)
    monkeypatch.setattr(jit, "_libraries", {})
    first, needed = value(form(NUMBERS)), signatures.copy()
    assert needed
    for name, number in NUMBERS.items():
        assert relative(value(form(NUMBERS | {name: 1.37 * number})), first) > 1e-4
        assert signatures == needed, name


def test_a_parameter_means_its_number():
    assert relative(value(named(NUMBERS)), value(spelt_out(NUMBERS))) < 1e-10
