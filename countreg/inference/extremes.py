"""The rows on which a parameter is nearly at an end of its range."""

from __future__ import annotations

import numpy as np

from countreg.families.family import Family


def beyond_limits(family: Family, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the predictors are below their limits, and where above. Both have the shape of ``eta``."""
    limits = np.array([predictor.limits for predictor in family.predictors])
    return eta < limits[:, :1], eta > limits[:, 1:]
