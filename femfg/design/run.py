"""A design from start to finish."""

from femfg.data.problem import Problem
from femfg.design.descent import Descent
from femfg.design.reduced import ReducedFunctional
from femfg.errors import BreakdownError, NotConvergedError, Stop
from femfg.session import Session
from femfg.solution import Solution
from femfg.solvers.state import State


def optimize_problem(problem: Problem, session: Session) -> Solution:
    with session.running(problem):
        functional = ReducedFunctional(problem, session)
        system = functional.system
        try:
            first = functional.evaluate(system.coefficients.values({}))
            state = State(
                first.state.policy.copy(), first.state.obstacle, {**first.state.parameters}
            )
            history = session.begin([system], state, problem.case.solver.max_iterations)
            last, stop = (descent := Descent(functional, state, history)).run(first)
        except BreakdownError as error:
            raise NotConvergedError(
                f"The design cannot start, because {error}. Try femfg solve on this case, which "
                "takes the guesses."
            ) from None
        doubts = descent.doubts() if stop is Stop.CONVERGED else []
        return functional.solution(first, last, history, stop, doubts, descent.failure)
