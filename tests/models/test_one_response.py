"""With one response the models are statsmodels' own."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import countreg as cr


@pytest.mark.parametrize(
    ("margin", "reference", "options"),
    [
        ("poisson", sm.Poisson, {}),
        ("negbin", sm.NegativeBinomialP, {"p": 2}),
        ("negbin1", sm.NegativeBinomialP, {"p": 1}),
        ("genpoisson", sm.GeneralizedPoisson, {"p": 2}),
    ],
)
def test_plain_margins_equal_statsmodels(paired, margin, reference, options):
    result = cr.JointCountModel.from_formula("y1 ~ x + z", paired, margins=margin, exposure="t").fit()
    model = reference(paired.y1, sm.add_constant(paired[["x", "z"]]), exposure=paired.t, **options)
    expected = model.fit([0.5, 0, 0, 0.5][: len(result.params)], method="bfgs", gtol=1e-8, maxiter=200, disp=False)
    params, errors = result.params.to_numpy(copy=True), result.bse.to_numpy(copy=True)
    if margin.startswith("negbin"):
        params[-1], errors[-1] = result.natural_params().loc["alpha", ["estimate", "std_err"]]
    assert_allclose(params, expected.params, atol=1e-6)
    assert_allclose(errors, expected.bse, rtol=1e-5)
    assert_allclose([result.llf, result.aic, result.bic], [expected.llf, expected.aic, expected.bic], rtol=1e-10)


@pytest.mark.parametrize("spelling", [{"margins": "zip"}, {"excess": "zero"}, {"excess": "separate"}], ids=str)
def test_zero_inflated_poisson_equals_statsmodels(paired, spelling):
    result = cr.JointCountModel.from_formula("y1 ~ x", paired, inflation="~ z", **spelling).fit()
    model = sm.ZeroInflatedPoisson(paired.y1, sm.add_constant(paired.x), sm.add_constant(paired.z))
    expected = model.fit([-1, 0, 0.5, 0], method="bfgs", gtol=1e-8, maxiter=200, disp=False)
    assert_allclose(np.roll(result.params, 2), expected.params, atol=1e-6)
    assert result.llf == pytest.approx(expected.llf, abs=1e-8)


def test_zero_inflated_negbin_equals_statsmodels(paired):
    result = cr.JointCountModel.from_formula("y1 ~ x", paired, margins="zinb").fit()
    model = sm.ZeroInflatedNegativeBinomialP(paired.y1, sm.add_constant(paired.x))
    expected = model.fit([-1, 1, 0.2, 0.2], method="bfgs", gtol=1e-7, maxiter=200, disp=False)
    intercept, slope, log_alpha, odds = result.params
    assert_allclose([odds, intercept, slope, np.exp(log_alpha)], expected.params, atol=1e-5)
    assert result.llf == pytest.approx(expected.llf, abs=1e-8)
