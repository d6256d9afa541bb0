"""The game under a frozen policy, in which both of its equations are linear."""

from functools import partial

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import Trajectory
from femfg.game.coefficients import Point
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import MeanField
from femfg.game.obstacle import Obstacle
from femfg.game.steppers import Steppers
from femfg.game.sweeps import REDUCTION, Impulses


class FrozenGame:
    """Its results depend on its arguments alone, whatever else is solved meanwhile."""

    def __init__(
        self, system: CoupledSystem, iterate: Array, parameters: Values, raised: float | None = None
    ) -> None:
        """No ε is below the `raised` one."""
        self.system, self.parameters, self.raised = system, parameters, raised
        self.policy = policy = system.policy(iterate)
        self._crowds = system.others(system.density(policy.crowd, policy.aggregates, parameters))
        #: For each population, that of its generator.
        self.frozen_points = [
            own.coefficients.at(parameters, raised, crowds)
            for own, crowds in zip(system.populations, self._crowds, strict=True)
        ]
        system.steppers = system.steppers or Steppers(system, linearized=False)
        self.of_value, self.of_density = system.steppers.sweeps(policy, self.frozen_points)

    def points(self, density: MeanField) -> list[Point]:
        """For each population: F sees this mean field, and the generator the frozen one."""
        each = zip(self.system.populations, self.system.others(density), self._crowds, strict=True)
        return [own.coefficients.at(self.parameters, self.raised, *seen) for own, *seen in each]

    def fokker_planck(self, stages: Array, reduction: float = REDUCTION) -> MeanField:
        """∂m/∂t − Δ(εm) − div(m q) = 0, solved in place of the guess `stages`."""
        system, each, values = self.system, self.system.populations, self.parameters
        if all(own.closed for own in each):
            stages[:] = 0.0
        else:
            start = system.join([system.calculus.mass(own.initial.at(values)) for own in each])
            self.of_density.forward(
                {} if system.grid.stationary else {0: start}, [own.inflow(values) for own in each],
                stages, reduction, [own.exit_density(values) for own in each],
            )  # fmt: skip
        for group in (group for group in system.groups if group.lead.closed):
            stages += group.mass * group.nodes * self.of_density.invariant
        return system.mean_field(self.policy.w, stages, self.parameters, self.policy)

    def hjb(
        self, obstacle: Obstacle, density: MeanField, reduction: float = REDUCTION
    ) -> Trajectory:
        """−∂u/∂t + ρu − εΔu + q·∇u − L(q) = b + F(m)."""
        system, stages = self.system, self.policy.w.copy()
        sources, ends, held = [], [], []
        for p, ((own, part), point) in enumerate(zip(system, self.points(density), strict=True)):
            m, load = density.of(part), own.obstacle_source(obstacle.of(p))
            sources.append(partial(own.running_cost, self.policy.of(part), point, m.stages, load))
            ends.append(own.terminal_value(m, point))
            held.append(own.exit_costs(ends[-1], density.aggregates, self.parameters))
        end = {len(system.grid): system.join([system.calculus.mass(own) for own in ends])}
        self.of_value.backward(end, sources, stages, reduction, held)
        return system.trajectory(stages, system.join(ends), backward=True)

    def respond(self, obstacle: Obstacle, stages: Array) -> Trajectory:
        """The change of u with a change of b, solved into `stages`."""
        system, stages[:] = self.system, 0.0
        sources = [own.obstacle_source(obstacle.of(p)) for p, own in enumerate(system.populations)]
        self.of_value.backward({}, sources, stages)
        return system.trajectory(stages, system.zeros(), backward=True)

    def carry(self, impulses: Impulses, stages: Array, reduction: float) -> None:
        """The transpose of that sweep, in place of the guess `stages`."""
        self.of_value.forward(impulses, [None] * len(self.system.parts), stages, reduction)
