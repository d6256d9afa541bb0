"""The densities of the other populations, as coefficients of the forms of one.

H has its own copy of them, because policy iteration freezes what the policy depends on.
"""

from collections.abc import Mapping

from femfg.arrays import Array
from femfg.case.game import RUNNING, Population, variables
from femfg.case.populations import CROWDED, EVERYBODY, density_names
from femfg.fem.given import GivenField, OverStages
from femfg.fem.space import NodalSpace

#: By the names under which a population knows them.
type Densities = Mapping[str, OverStages | Array]


class OtherPopulations:
    """Under the name m_all, it holds the sum of the others. Formulas add their own m to that."""

    def __init__(self, space: NodalSpace, game: Population) -> None:
        self._own, self._nobody = f"m_{game.name}", space.zeros()
        others = [name for name in density_names(game.populations) if name != self._own]
        #: For each term, the densities that it uses.
        self.terms = {
            term: {name: GivenField(space.V) for name in others if name in variables(game, term)}
            for term in CROWDED
        }
        self._earlier = {name: GivenField(space.V) for name in self.terms["hamiltonian"]}
        #: For each of those of H, its twin in an earlier policy.
        self.earlier = {self.terms["hamiltonian"][name]: f for name, f in self._earlier.items()}
        self.names = [name for name in others if any(name in own for own in self.terms.values())]
        #: Those of them that H or F uses.
        self.running = [name for name in self.names if self.functions(name, *RUNNING)]

    def values(
        self, current: Densities, frozen: Densities, earlier: Densities
    ) -> dict[GivenField, OverStages | Array]:
        """H sees those that are `frozen`. A density that is left out is zero."""
        pairs = [(self._earlier, earlier)]
        pairs += [(f, frozen if t == "hamiltonian" else current) for t, f in self.terms.items()]
        return {f: seen.get(name, self._nobody) for own, seen in pairs for name, f in own.items()}

    def arguments(self, term: str, m: object) -> dict[str, object]:
        """The densities by their names, in a term whose own density is m."""
        others: dict[str, object] = dict(self.terms[term])
        if EVERYBODY in others:
            others[EVERYBODY] = m + self.terms[term][EVERYBODY]
        return others | ({self._own: m} if self._own != "m_" else {})

    def functions(self, name: str, *terms: str) -> list[GivenField]:
        """Those that stand for one density in these terms."""
        return [self.terms[term][name] for term in terms if name in self.terms[term]]
