"""Huggett's economy by the upwind scheme of Achdou, Han, Lasry, Lions and Moll, in SciPy.

It shares nothing with femfg. Utility is −1/c, incomes are 0.1 and 0.2, and both switch at the rate
1.2. A root search finds the interest rate at which the bonds add up to nothing.
"""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

LIMIT, RICHEST, INCOMES, SWITCH = -0.15, 2.0, np.array([[0.1], [0.2]]), 1.2


def equilibrium(discount: float, cells: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The interest rate, the wealths of the grid, and the share of all agents at each."""
    wealth = np.linspace(LIMIT, RICHEST, cells + 1)
    value = -1 / (INCOMES + 0.02 * wealth) / discount

    def shares(rate: float) -> np.ndarray:
        generator = _households(value, wealth, rate, discount).T.tolil()
        generator[0] = np.eye(1, 2 * len(wealth))
        masses = spsolve(generator.tocsc(), np.eye(1, 2 * len(wealth))[0])
        return masses.reshape(2, -1).sum(axis=0) / masses.sum()

    rate = optimize.brentq(lambda r: shares(r) @ wealth, 0.01, 0.95 * discount, xtol=1e-8)
    return rate, wealth, shares(rate)


def _households(
    value: np.ndarray, wealth: np.ndarray, rate: float, discount: float
) -> sparse.csr_array:
    """Solve for the value in place, and return the generator of its policy."""
    step, count, income = wealth[1] - wealth[0], len(wealth), INCOMES + rate * wealth
    switching = SWITCH * sparse.kron([[-1, 1], [1, -1]], sparse.eye_array(count))
    for _ in range(200):
        spending = (np.diff(value) / step).clip(1e-10) ** -0.5
        saved = np.c_[income[:, :-1] - spending, [0, 0]].clip(0)
        borrowed = np.c_[[0, 0], spending - income[:, 1:]].clip(0) * (saved == 0)
        up, down = saved.ravel() / step, borrowed.ravel() / step
        generator = sparse.diags_array([down[1:], -up - down, up[:-1]], offsets=[-1, 0, 1])
        generator = generator + switching
        matrix = (discount + 1e-3) * sparse.eye_array(2 * count) - generator
        utility = -1 / (income - saved + borrowed)
        new = spsolve(matrix.tocsc(), (utility + 1e-3 * value).ravel()).reshape(2, -1)
        change, value[:] = np.abs(new - value).max(), new
        if change < 1e-8:
            return sparse.csr_array(generator)
    raise RuntimeError("The households' problem did not converge.")
