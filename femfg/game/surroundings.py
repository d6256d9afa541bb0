"""What one population feels beside its own u and m: the other densities, and the aggregates.

Each term has its own copy of them, because policy iteration freezes what the policy depends on.
"""

from collections.abc import Mapping

from femfg.arrays import Array
from femfg.case.game import RUNNING, Population, exit_variables, steered_axes, variables
from femfg.case.populations import CROWDED, EVERYBODY, density_names
from femfg.fem.given import GivenField, OverStages
from femfg.fem.space import NodalSpace

#: By the names under which a population knows them.
type Seen = Mapping[str, OverStages | Array]
#: The terms that make up the generator of a policy.
FROZEN = ("hamiltonian", "switch")


def own_key(kind: str, game: Population) -> str:
    """That of an aggregate which each population has for itself.

    No name of a user's has a space.
    """
    return f"{kind} {game.name}"


def push_key(axis: int, game: Population) -> str:
    return own_key(f"push {axis}", game)


class Surroundings:
    """Under the name m_all, it holds the sum of the others. Formulas add their own m to that."""

    def __init__(self, space: NodalSpace, game: Population) -> None:
        self._space, self._own, self._nobody = space, f"m_{game.name}", space.zeros()
        self._densities = [name for name in density_names(game.populations) if name != self._own]
        self._smoothed = own_key("ms", game)
        #: For each term, the fields that it uses.
        self.terms: dict[str, dict[str, GivenField]] = {
            term: {} for term in (*CROWDED, "exits", "end", "aggregates")
        }
        used = {term: variables(game, term) for term in CROWDED}
        # The exits of walkers are edges of their scheme.
        doors = "exits" if game.speed is None else "hamiltonian"
        used[doors] = used.get(doors, set()) | exit_variables(game)
        for term, names in used.items():
            for name in (*self._densities, *game.aggregates, "ms"):
                if name in names:
                    self.symbol(term, self._smoothed if name == "ms" else name)
        #: What the planner adds to p, by the axis.
        self.pushes = {a: self.symbol("hamiltonian", push_key(a, game)) for a in steered_axes(game)}
        self._earlier = {name: GivenField(space.V) for name in self.terms["hamiltonian"]}
        #: For each of those of H, its twin in an earlier policy.
        self.earlier = {self.terms["hamiltonian"][name]: f for name, f in self._earlier.items()}
        #: The aggregates of the initial crowd. They stand in wherever no others are given.
        self.usual: Mapping[str, Array] = {}

    @property
    def names(self) -> list[str]:
        return self.used_by(*self.terms)

    @property
    def running(self) -> list[str]:
        """Those that H or F uses."""
        return self.used_by(*RUNNING)

    def used_by(self, *terms: str) -> list[str]:
        return list(dict.fromkeys(name for term in terms for name in self.terms[term]))

    def densities(self, *terms: str) -> list[str]:
        """Those among them that are densities; by default, of all terms."""
        return [name for name in self.used_by(*(terms or self.terms)) if name in self._densities]

    def density_symbols(self, term: str) -> list[GivenField]:
        return [self.terms[term][name] for name in self.densities(term)]

    def symbol(self, term: str, name: str) -> GivenField:
        """From now on, the term uses that field."""
        if name not in self.terms[term]:
            self.terms[term][name] = GivenField(self._space.V)
        return self.terms[term][name]

    def values(self, current: Seen, frozen: Seen, earlier: Seen) -> dict[GivenField, object]:
        """The generator sees those that are `frozen`. A density that is left out is zero."""
        pairs = [(self._earlier, earlier)]
        pairs += [(own, frozen if term in FROZEN else current) for term, own in self.terms.items()]
        return {
            symbol: seen[name] if name in seen else self.usual.get(name, self._nobody)
            for own, seen in pairs
            for name, symbol in own.items()
        }

    def arguments(self, term: str, m: object) -> dict[str, object]:
        """The fields by the names in formulas, in a term whose own density is m."""
        others: dict[str, object] = dict(self.terms[term])
        if EVERYBODY in others:
            others[EVERYBODY] = m + self.terms[term][EVERYBODY]
        if self._smoothed in others:
            others["ms"] = others[self._smoothed]
        return others | ({self._own: m} if self._own != "m_" else {})

    def functions(self, name: str, *terms: str) -> list[GivenField]:
        """Those that stand for one field in these terms; by default in all."""
        return [self.terms[term][name] for term in terms or self.terms if name in self.terms[term]]
