"""When a minimisation over the full game has converged.

Decreases are those of the negative log-posterior. A step that gains less than a half lies within
one standard deviation in every direction, and far within it in most.
"""

from dataclasses import dataclass

from femfg.solvers.stopping import Goal

#: The unknowns are about two derivatives of the policy, and so this much less accurate.
AMPLIFICATION = 100
#: What a step may still promise at the end of a fit, and at the end of a stage of it.
CLOSE, ROUGH = 0.05, 3.0
#: A step of this relative size is never negligible, whatever the tolerance.
_LONGEST = 1e-3


@dataclass
class Progress:
    """Judges the steps of one minimisation. A `Goal` with a reduction is that of a stage."""

    goal: Goal
    _first: float | None = None

    def arrived(self, change: float, decrease: float, short: bool = True) -> bool:
        """From a step's relative size, and the decrease that it promises.

        A step that gains little but is not `short` crosses a plateau, beyond which more may lie.
        """
        if self._first is None:
            self._first = decrease
        reduction = self.goal.reduction * short
        enough = max(ROUGH, reduction**2 * self._first) if reduction else CLOSE
        return change < min(AMPLIFICATION * self.goal.tolerance, _LONGEST) or decrease < enough
