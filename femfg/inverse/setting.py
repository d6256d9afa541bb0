"""What every way of inverting works with."""

from dataclasses import dataclass
from typing import Literal, Protocol

from femfg.case.settings import Solver
from femfg.game.system import System
from femfg.inverse.direct_method import DirectMethod
from femfg.inverse.least_squares.objective import Objective
from femfg.inverse.misfit import Misfit
from femfg.inverse.plan import wavenumbers
from femfg.inverse.policy_iteration import policy_method
from femfg.inverse.priors.h1 import H1
from femfg.inverse.priors.penalty import Roughness
from femfg.inverse.priors.total_variation import TotalVariation
from femfg.inverse.unknowns import Unknowns
from femfg.solvers.state import History, State

#: Total variation is rounded off below this fraction of the slope that the data suggest.
_ROUNDING = 1e-2


class Method(Protocol):
    def converge(self, tolerance: float, reduction: float = 0.0) -> bool:
        """Iterate until the change is below `tolerance`, or `reduction` times the first one."""


@dataclass(frozen=True)
class Setting:
    system: System
    unknowns: Unknowns
    misfit: Misfit
    method: Literal["policy", "direct"]
    solver: Solver
    #: Whether the direct method takes over if the policy method finds no fixed point.
    has_fallback: bool = False

    def start(
        self,
        objective: Objective,
        state: State,
        history: History,
        stiff: bool = False,
        first: bool = True,
    ) -> Method:
        """`stiff` is for data that may be exact. After the `first`, a method has converged."""
        if self.method == "direct":
            return DirectMethod(self.system, objective, state, history, self.solver, stiff)
        # Once the iteration has converged at this ε, a failure is not due to ε.
        persistent = first or not self.has_fallback
        return policy_method(self.system, objective, state, history, self.solver, persistent)

    @property
    def level_is_free(self) -> bool:
        """Whether the data leave a constant in b open. With an exit, it is the cost of staying."""
        system = self.system
        seen = any(term.observation.sees_level for term in self.misfit.terms)
        return system.ergodic or not (seen or system.doors.exits)

    @property
    def amplitude(self) -> float:
        """The size of the longest wave in b that would explain the variation of the data."""
        longest, _ = wavenumbers(self.system)
        sizes = (
            t.comparison.variation / t.observation.transfer_function(longest)
            for t in self.misfit.terms
        )
        return max(sizes) or self.system.scales.cost

    @property
    def slope(self) -> float:
        """The slope of that wave, in x."""
        return wavenumbers(self.system)[0] * (1.0 if self.unknowns.positive else self.amplitude)

    def roughness(self, total_variation: bool) -> Roughness:
        calculus = self.system.calculus
        penalties = [
            TotalVariation(calculus, _ROUNDING * self.slope) if total_variation else H1(calculus)
            for _ in range(self.unknowns.shape[0])
        ]
        return Roughness(self.unknowns, penalties)
