"""Fits of so many rows that they start from a subsample."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from support.simulated import assert_same_fit

import countreg as cr

ROWS = 90_000


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.normal(size=ROWS), "z": rng.normal(size=ROWS)})
    kept, shock = rng.random(ROWS) > 0.2, rng.poisson(0.3, ROWS)
    data["y1"] = kept * (shock + rng.poisson(np.exp(0.4 + 0.3 * data["x"])))
    data["y2"] = kept * (shock + rng.poisson(np.exp(0.1 - 0.2 * data["z"])))
    data["alone"] = rng.poisson(1.0, ROWS) * (data["y1"] < 3)
    data["rare"] = np.isin(np.arange(ROWS), np.flatnonzero(kept & (data["y1"] > shock) & (data["y2"] > shock))[:3])
    return data


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (cr.DIBP, "y1 + y2 ~ x + z", {"jmax": 0, "inflation": "~ x"}),
        (cr.BivariatePoisson, "y1 + y2 ~ x + rare", {}),
        (cr.BivariateZIGP, "y1 + y2 ~ x + z", {}),
    ],
    ids=["mixture", "rare level", "constrained"],
)
def test_the_end_is_that_of_a_fit_without_a_subsample(many, model, formula, options):
    built = model.from_formula(formula, many, **options)
    res = built.fit()
    assert_same_fit(res, built.fit(start_params=np.zeros(built.nparams)))
    assert (np.diff(res.mle_retvals["llf_trace"]) > -1e-6).all()


def test_a_boundary_is_reached_from_a_subsample(many):
    with pytest.warns(cr.FitWarning, match="negatively correlated"):
        res = cr.BivariatePoisson.from_formula("y1 + alone ~ z", many).fit()
    assert res.boundary == ["dependence:Intercept"]
    assert res.llf == pytest.approx(cr.BivariatePoisson.from_formula("y1 + alone ~ z", many, dependence=None).fit().llf)


def test_two_iterations_over_all_the_rows_suffice_and_maxiter_counts_them(many):
    model = cr.DIBP.from_formula("y1 + y2 ~ x + z", many, jmax=0)
    assert model.fit().mle_retvals["iterations"] == 2
    with pytest.warns(ConvergenceWarning, match="limit of 1 iterations"):
        assert model.fit(maxiter=1).mle_retvals["iterations"] == 1
