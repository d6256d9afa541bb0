"""What an iteration carries along."""

from dataclasses import dataclass, field
from typing import Any

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.balance import Balance, balances
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields, MeanField
from femfg.game.frozen import FrozenGame
from femfg.game.obstacle import Obstacle


@dataclass
class RestartState:
    """Where the algorithms stand. It is plain data, and goes into checkpoints as it is."""

    #: The ε of a continuation, while it is above the game's own.
    diffusion: float | None = None
    #: Whether accelerated policy iteration has failed.
    cautious: bool = False
    #: Whether the iterate is the solution of another game, so that Newton's method goes first.
    near: bool = False
    #: Whether Gauss–Newton has taken over from the inverse policy iteration.
    gauss_newton: bool = False
    #: The trials of a search for γ.
    curve: list[Any] = field(default_factory=list)
    #: What the marginal likelihood has chosen so far: the prior, and the noise of each block.
    choice: dict[str, Any] | None = None
    #: The other optima that starts on a coarse grid have led to.
    optima: list[dict[str, Any]] = field(default_factory=list)
    #: What stands in for those of the case's guesses that are far too small.
    guesses: dict[str, float] = field(default_factory=dict)

    def for_another_solve(self) -> "RestartState":
        """What a solve of a nearby game should know."""
        return RestartState(cautious=self.cautious)


@dataclass
class State:
    """The current iterate. A checkpoint needs all but the density and the value."""

    #: An iterate of the `CoupledSystem`, which stands for the policy q = H_p(∇w).
    policy: Array
    obstacle: Obstacle
    #: The unknown parameters.
    parameters: Values = field(default_factory=dict)
    restart: RestartState = field(default_factory=RestartState)
    density: MeanField | None = None
    value: Trajectory | None = None
    #: In a fit to several experiments, the iterates of the others. This one has all unknowns.
    others: list["State"] = field(default_factory=list)

    @property
    def each(self) -> list["State"]:
        """That of each experiment."""
        return [self, *self.others]

    @property
    def fields(self) -> Fields:
        """Those of the last completed iteration."""
        assert self.value is not None and self.density is not None
        return Fields(self.obstacle, self.value, self.density, self.parameters)

    def frozen(self, system: CoupledSystem) -> FrozenGame:
        """The game under its policy."""
        return FrozenGame(system, self.policy, self.parameters)

    def balances(self, system: CoupledSystem) -> list[Balance]:
        return balances(self.frozen(system), self.fields.density)

    def adopt(self, solved: "State") -> None:
        """Take over the solution of another iteration, and how it had to be found."""
        self.policy, self.obstacle = solved.policy, solved.obstacle
        self.parameters = solved.parameters
        self.value, self.density, self.others = solved.value, solved.density, solved.others
        self.restart.diffusion, self.restart.cautious = None, solved.restart.cautious

    def move_to(self, system: CoupledSystem, fields: Fields) -> None:
        """Take these fields, and the policy that is the best response to them."""
        self.obstacle, self.parameters = fields.obstacle, fields.parameters
        self.value, self.density = fields.value, fields.density
        self.policy = system.response(fields.value, fields.density)
