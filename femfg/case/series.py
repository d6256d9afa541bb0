"""Cases that are fitted together, and the checks that span them."""

from collections.abc import Iterator, Mapping

from femfg.case.case import Case
from femfg.case.game import functions, unknowns

MOST_CASES = 200
#: The keys of [inverse] that describe b, and so must be the same wherever it is unknown.
_OF_OBSTACLE = (
    *("obstacle", "method", "lower", "upper"),
    *("regularization", "penalty", "positive", "knots"),
)


def is_spatial(case: Case) -> bool:
    """Whether it has an unknown that depends on the place."""
    return case.inverse.recovers or bool(functions(case.game, "space"))


def series_faults(cases: Mapping[str, Case]) -> Iterator[str]:
    if not 1 <= len(cases) <= MOST_CASES:
        yield f"A joint fit takes from 1 to {MOST_CASES} cases, not {len(cases)}."
    first: dict[str, tuple[str, object]] = {}
    for name, case in cases.items():
        for place, value, why in _shared_keys(case):
            owner, known = first.setdefault(place, (name, value))
            if value != known:
                both = f"{_spell(known)} in {owner}, but {_spell(value)} in {name}"
                yield f"{place}: it is {both}. {why}"


def _shared_keys(case: Case) -> Iterator[tuple[str, object, str]]:
    for name, entry in unknowns(case.game).items():
        for key in ("of", "knots", "monotone", "lower", "upper"):
            why = "Unknowns of one name are one unknown: make them alike, or rename one."
            yield f"parameters.{name}.{key}", getattr(entry, key), why
    if case.inverse.recovers:
        for key in _OF_OBSTACLE:
            yield f"inverse.{key}", getattr(case.inverse, key), "They share b, so make it the same."
    if case.inverse.obstacle == "each":
        names = tuple(case.game.populations)
        yield "populations", names, "They share a b for each, so list the same ones in one order."
    for key, value in case.solver.petsc.items():
        yield f"petsc.{key}", value, "One run has one set of options, so make it the same."


def _spell(value: object) -> str:
    return "left out" if value is None else repr(list(value) if isinstance(value, tuple) else value)
