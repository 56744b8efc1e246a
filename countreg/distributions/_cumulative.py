"""The joint cdf, and the chances that one count exceeds another."""

from __future__ import annotations

import numpy as np

from countreg.distributions._sums import NEGLIGIBLE, SUMMED_OUT, log_mass, log_sum, probability
from countreg.families.family import Family


def joint_cdf(family: Family, eta: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """P(Y <= cell) for each column of ``eta``. A count of -1 sets no limit."""
    return probability(log_mass(family, eta, np.minimum(cells, 0), cells))


def outcome_chances(family: Family, eta: np.ndarray, first: int, second: int) -> np.ndarray:
    """P(first > second), P(first = second) and P(first < second), of shape (rows, 3)."""
    high = family.reach(eta, NEGLIGIBLE)[:, [first, second]]

    def chance(relation: np.ufunc) -> np.ndarray:
        def log_term(rows: np.ndarray, pair: np.ndarray) -> np.ndarray:
            cells = np.full((len(rows), family.responses), SUMMED_OUT)
            cells[:, [first, second]] = pair
            return np.where(relation(*pair.T), family.log_pmf(cells, eta[:, rows]), -np.inf)

        return probability(log_sum(log_term, np.zeros_like(high), high))

    return np.column_stack([chance(relation) for relation in (np.greater, np.equal, np.less)])
