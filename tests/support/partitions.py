"""A frame in awkward partitions, and the comparison of a fit to them with the fit in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose


def make_claims(n=1500, seed=0):
    """The level 'rare' and the gaps in x and in 'patchy' occur only in the last tenth of the rows."""
    rng = np.random.default_rng(seed)
    x, z, years = rng.normal(size=n), rng.uniform(1, 3, n), rng.uniform(0.5, 2, n)
    frame = pd.DataFrame({"x": x, "z": z, "years": years, "g": rng.choice(["b", "c", "d"], n)})
    frame["year"], frame["firm"] = rng.integers(1990, 2020, n), rng.integers(60, size=n)
    frame["w"], frame["n"] = rng.uniform(0.5, 2, n), rng.integers(4, size=n)
    shock, kept = rng.poisson(0.4 * years), rng.random(n) > 0.2
    frame["y1"] = kept * (rng.poisson(years * np.exp(0.3 * x)) + shock)
    frame["y2"] = kept * (rng.poisson(years * np.exp(0.2 * z) * rng.gamma(3, 1 / 3, n)) + shock)
    last = frame.index >= 0.9 * n
    frame.loc[last & (rng.random(n) < 0.5), "g"] = "a rare"
    frame.loc[last & (rng.random(n) < 0.1), "x"] = np.nan
    frame["patchy"] = frame["firm"].where(~(last & (rng.random(n) < 0.2)))
    return frame


def partitioned(frame, edges=(0, 0, 0.3, 0.302, 0.6, 0.6, 0.9, 1)):
    """By default the first and the fifth partition are empty, and the third is tiny."""
    cuts = [round(edge * len(frame)) for edge in edges]
    pieces = [dask.delayed(frame.iloc[cuts[i] : cuts[i + 1]]) for i in range(len(cuts) - 1)]
    return dd.from_delayed(pieces, meta=frame.iloc[:0])


def assert_same_fit(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    assert (found.nobs, found.converged, found.boundary) == (expected.nobs, True, expected.boundary)
    assert_allclose(found.llf, expected.llf, rtol=1e-12)
    assert_allclose(found.params, expected.params, rtol=1e-8, atol=1e-8)
    assert_allclose(found.bse, expected.bse, rtol=1e-8)
