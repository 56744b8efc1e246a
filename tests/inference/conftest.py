import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def mixed():
    """Overdispersed, dependent, inflated counts, with covariates, clusters and both kinds of weights."""
    rng, n = np.random.default_rng(11), 300
    x, z = rng.choice([-1.0, 0.0, 0.5, 1.0], (2, n))
    frailty, shock = rng.gamma(3, 1 / 3, (3, n)), rng.poisson(0.4, n)
    counts = rng.poisson(frailty * np.exp([0.3 + 0.4 * x, 0.1 - 0.3 * x + 0.2 * z, 0.2 * z])) + shock
    counts *= rng.random(n) > 0.2
    return pd.DataFrame(dict(zip("abc", counts, strict=True))).assign(
        x=x,
        z=z,
        g=rng.choice(["north", "south", "west, far"], n),
        cluster=rng.integers(25, size=n),
        w=rng.choice([0.5, 1.0, 2.5], n),
        f=rng.integers(1, 4, n),
        t=rng.choice([0.5, 2.0], n),
    )


@pytest.fixture(scope="session")
def opposed(mixed):
    """With a slight negative correlation, which puts a shock at zero."""
    others = np.random.default_rng(0).poisson(1.5 * np.exp(-0.03 * mixed.a), (50, len(mixed)))
    return mixed.assign(b=min(others, key=lambda b: abs(np.corrcoef(mixed.a, b)[0, 1] + 0.06)))
