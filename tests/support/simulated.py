"""Simulated data for whole fits, and a comparison of two fits."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose


def paired_counts(n=400, seed=0):
    """Two overdispersed, correlated counts with extra zeros, and covariates of each kind."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    rates = np.exp([0.7 + 0.3 * x, 0.4 - 0.2 * x + 0.2 * z]) * rng.gamma(3, 1 / 3, (2, n))
    y1, y2 = (rng.poisson(rates) + rng.poisson(0.6, n)) * (rng.random(n) > 0.2)
    others = {"k": rng.integers(1, 4, n), "t": rng.uniform(0.5, 2, n), "g": rng.choice(["a", "b", "c"], n)}
    return pd.DataFrame({"y1": y1, "y2": y2, "x": x, "z": z, **others})


def assert_same_fit(found, expected, tolerance=1e-6):
    assert found.converged
    assert expected.converged
    assert_allclose(found.llf, expected.llf, rtol=0, atol=tolerance)
    assert_allclose(found.params, expected.params, rtol=0, atol=tolerance)
    assert_allclose(found.bse, expected.bse, rtol=0, atol=tolerance, equal_nan=False)
