"""The game under a frozen policy, in which both of its equations are linear."""

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.coefficients import Point
from femfg.game.coupled import CoupledSystem, of_part
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import REDUCTION, Impulses, Sweeps


class FrozenGame:
    """Its results depend on its arguments alone, whatever else is solved meanwhile."""

    def __init__(
        self, system: CoupledSystem, iterate: Array, parameters: Values, raised: float | None = None
    ) -> None:
        """No ε is below the `raised` one."""
        self.system, self.parameters, self.raised = system, parameters, raised
        self.policy = policy = system.policy(iterate)
        self._crowds = system.others(system.density(policy.crowd))
        #: Those of each population.
        self.sweeps = [
            Sweeps(own.stepper, policy.of(part), own.coefficients.at(parameters, raised, crowds))
            for (own, part), crowds in zip(system, self._crowds, strict=True)
        ]

    def points(self, density: Trajectory) -> list[Point]:
        """For each population: F sees these densities of the others, and H the frozen ones."""
        each = zip(self.system.populations, self.system.others(density), self._crowds, strict=True)
        return [own.coefficients.at(self.parameters, self.raised, *seen) for own, *seen in each]

    def fokker_planck(self, stages: Array, reduction: float = REDUCTION) -> Trajectory:
        """∂m/∂t − εΔm − div(m q) = 0, solved in place of the guess `stages`."""
        for (own, part), sweeps in zip(self.system, self.sweeps, strict=True):
            own.fokker_planck(sweeps, stages[:, part], reduction)
        return self.system.density(stages)

    def hjb(
        self, obstacle: Obstacle, density: Trajectory, reduction: float = REDUCTION
    ) -> Trajectory:
        """−∂u/∂t − εΔu + q·∇u − L(q) = b + F(m)."""
        system, stages = self.system, self.policy.w.copy()
        each = zip(system, self.sweeps, self.points(density), strict=True)
        ends = [
            own.hjb(sweeps, point, obstacle.of(p), density.of(part), stages[:, part], reduction)
            for p, ((own, part), sweeps, point) in enumerate(each)
        ]
        return system.trajectory(stages, system.join(ends), backward=True)

    def respond(self, obstacle: Obstacle, stages: Array) -> Trajectory:
        """The change of u with a change of b, solved into `stages`."""
        system, stages[:] = self.system, 0.0
        for p, ((own, part), sweeps) in enumerate(zip(system, self.sweeps, strict=True)):
            sweeps.backward({}, own.obstacle_source(obstacle.of(p)), stages[:, part])
        return system.trajectory(stages, system.zeros(), backward=True)

    def carry(self, impulses: Impulses, stages: Array, reduction: float) -> None:
        """The transpose of that sweep, in place of the guess `stages`."""
        for part, sweeps in zip(self.system.parts, self.sweeps, strict=True):
            sweeps.forward(of_part(impulses, part), None, stages[:, part], reduction)
