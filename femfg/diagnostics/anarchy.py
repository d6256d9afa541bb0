"""The price of anarchy: the mean cost of the equilibrium over that of the planner's optimum."""

from dataclasses import replace

from femfg.activity import announce
from femfg.data.problem import Problem
from femfg.diagnostics.outcome import cost_figures
from femfg.errors import Stop
from femfg.game.coupled import CoupledSystem
from femfg.game.linearization import Equations
from femfg.results.summary import Figures
from femfg.session import Session
from femfg.solvers.equilibrium import solve_game
from femfg.solvers.start import first_state
from femfg.solvers.state import State
from femfg.solvers.stopping import Goal


def price_of_anarchy(
    problem: Problem, session: Session, planned: CoupledSystem, optimum: State
) -> tuple[Figures, list[str]]:
    """With notes on what could not be found."""
    announce("Solving the game without its planner")
    case = replace(problem.case, game=problem.case.game.replace(cooperative=False))
    system = session.discretize(replace(problem, case=case), [planned], planned.grid)
    state, solver = first_state(system, optimum.obstacle, optimum.parameters), case.solver
    history = session.aside(max(solver.max_iterations, 100))
    stop = solve_game(Equations(system), solver, state, history, Goal(solver.tolerance))
    if stop not in (Stop.CONVERGED, Stop.ROUND_OFF):
        note = "There is no price of anarchy, as the game without its planner did not converge."
        return {"equilibrium_cost": None, "price_of_anarchy": None}, [note]
    selfish, best = (
        cost_figures(*own, True)[0]["mean_cost"] for own in ((system, state), (planned, optimum))
    )
    if selfish is None or best is None or min(selfish, best) <= 0:
        note = (
            "The price of anarchy is a ratio of positive costs. Compare equilibrium_cost with "
            "mean_cost."
        )
        return {"equilibrium_cost": selfish, "price_of_anarchy": None}, [note]
    return {"equilibrium_cost": selfish, "price_of_anarchy": selfish / best}, []
