"""Which populations exchange agents, from the names in their `switch` tables."""

from collections.abc import Collection, Mapping


def reachable(targets: Mapping[str, Collection[str]], start: str) -> set[str]:
    """What an agent of one population may become, that one included."""
    found, waiting = set[str](), [start]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += targets.get(name, ())
    return found


def group_of(targets: Mapping[str, Collection[str]], name: str) -> tuple[str, ...]:
    """Those with which it exchanges agents, either way and by way of any others."""
    both = {a: [b for b in targets if b in targets[a] or a in targets[b]] for a in targets}
    return tuple(filter(reachable(both, name).__contains__, targets))
