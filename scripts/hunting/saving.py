"""A household's saving problem by hand, as in Achdou, Han, Lasry, Lions and Moll (2022)."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve


def saving_by_upwinding(
    wealth: np.ndarray,
    wage: np.ndarray,
    interest: float,
    discount: float,
    pull: float,
    noise: float,
    first_rate: float,
) -> np.ndarray:
    """By (wealth, wage), the value from policy iteration on upwind differences.

    The wage reverts to 1 at the rate ``pull``, and diffuses with the coefficient ``noise``. The
    first policy is to spend the wage and the share ``first_rate`` of the wealth.
    """
    income, gaps, h = wage + interest * wealth[:, None], np.diff(wealth)[:, None], wage[1] - wage[0]
    up, down = (noise / h**2 + way * pull * (1 - wage) / (2 * h) for way in (1, -1))
    up[0] = down[-1] = 2 * noise / h**2
    up[-1] = down[0] = 0
    wages = scipy.sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1])
    fixed = discount * scipy.sparse.eye(income.size) - scipy.sparse.kron(np.eye(len(wealth)), wages)
    value, count = -1 / (wage + first_rate * wealth[:, None]) / discount, len(wage)
    for _ in range(100):
        spending = np.maximum(np.diff(value, axis=0) / gaps, 1e-3) ** -0.5
        saves = np.maximum(income[:-1] - spending, 0)
        borrows = np.maximum(spending - income[1:], 0)
        borrows[:-1] *= saves[1:] == 0
        spent = income - np.pad(saves, [(0, 1), (0, 0)]) + np.pad(borrows, [(1, 0), (0, 0)])
        ahead, back = (saves / gaps).ravel(), (borrows / gaps).ravel()
        leaving = np.pad(ahead, (0, count)) + np.pad(back, (count, 0))
        moves = scipy.sparse.diags([back, -leaving, ahead], [-count, 0, count])
        former = value
        value = spsolve((fixed - moves).tocsc(), -1 / spent.ravel()).reshape(value.shape)
        if np.abs(value - former).max() < 1e-6 * np.ptp(value):
            return value
    raise RuntimeError("The upwind differences did not converge.")
