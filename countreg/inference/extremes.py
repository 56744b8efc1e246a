"""The rows on which a parameter is nearly at an end of its range."""

from __future__ import annotations

import numpy as np

from countreg.estimation.boundary import fading_reach
from countreg.families.family import Family


def beyond_limits(family: Family, eta: np.ndarray, *, fading: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Where the predictors are below their limits, and where above. Both have the shape of ``eta``.

    With ``fading`` the limits are the nearer ones from which a fit may be at a boundary.
    """
    limits = np.array([predictor.limits for predictor in family.predictors])
    if fading:
        limits = limits * fading_reach(family)[:, None]
    return eta < limits[:, :1], eta > limits[:, 1:]
