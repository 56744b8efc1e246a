"""The papers' tests and standard errors, as an independent implementation reproduces or corrects them."""

import numpy as np
import pytest

import countreg as cr

COUNTS = "doctorco + prescrib ~ 1"
THREE_POINTS = [(0, 0), (1, 0), (0, 1)]


@pytest.fixture(scope="module")
def zoip(health):
    return cr.MultivariateZOIP.from_formula(COUNTS, health, dependence=None).fit()


def assert_test(found, statistic, weights, tolerance=1e-3):
    assert found.statistic == pytest.approx(statistic, abs=tolerance)
    assert found.weights.to_dict() == pytest.approx(weights)


def test_zoip_tests_on_health(health, zoip):
    assert_test(zoip.test_inflation((1, 1)), 18.7925, {0: 0.5, 1: 0.5})
    assert_test(zoip.test_inflation((1, 0)), 152.21, {0: 0.5, 1: 0.5})
    shock = cr.MultivariateZOIP.from_formula(COUNTS, health, points=THREE_POINTS).fit().test_independence()
    assert_test(shock, 1.1298, {0: 0.5, 1: 0.5})
    assert shock.pvalue == pytest.approx(0.1439, abs=5e-5)
    for points in ([(0, 0)], [(0, 0), (1, 1)]):
        found = cr.lrtest(cr.MultivariateZOIP.from_formula(COUNTS, health, points=points, dependence=None).fit(), zoip)
        assert found.statistic == pytest.approx(398.257, abs=1e-3)
        assert list(found.weights.index) == list(range(5 - len(points)))


def test_zoip_tests_on_insurance():
    def fit(**options):
        data = cr.datasets.load("insurance")
        return cr.MultivariateZOIP.from_formula("damage + injury ~ 1", data, freq_weights="policies", **options).fit()

    ones = fit(dependence=None).test_inflation((1, 1))
    assert_test(ones, 1.8555, {0: 0.5, 1: 0.5})
    assert ones.pvalue == pytest.approx(0.0866, abs=5e-5)
    three = fit(points=THREE_POINTS, dependence=None)
    assert_test(three.test_inflation((1, 0)), 17.68, {0: 0.5, 1: 0.5}, 5e-3)
    assert cr.lrtest(fit(points=[(0, 0)], dependence=None), three).statistic == pytest.approx(23.281, abs=1e-3)


@pytest.mark.parametrize("cov_type", ["observed", "expected"])
def test_zoip_standard_errors(zoip, cov_type):
    table = zoip.model.fit(zoip.params, cov_type=cov_type).natural_params()
    errors = table.loc[["phi0", "phi1", "phi2", "phi3", "lambda1", "lambda2"], "std_err"]
    np.testing.assert_allclose(errors, [0.007265, 0.002978, 0.005455, 0.003125, 0.023663, 0.049866], atol=1e-6)


def test_zoip_regression_has_both_columns_of_table_11(health):
    formula = "doctorco + prescrib ~ sex + age + income"
    observed = cr.MultivariateZOIP.from_formula(formula, health, dependence=None, inflation="~ sex").fit()
    complete = observed.model.fit(observed.params, cov_type="complete")
    table = [
        *[(0.123691, 0.096908), (0.071620, 0.056172), (0.150968, 0.130522), (0.090352, 0.082081)],
        *[(0.096899, 0.072440), (0.055689, 0.037419), (0.107850, 0.090117), (0.060352, 0.053422)],
        *[(0.090515, 0.045131), (0.108103, 0.062272), (0.303373, 0.150015), (0.545856, 0.268987)],
        *[(0.209480, 0.099266), (0.238233, 0.119766), (1.092479, 0.318782), (4.824744, 0.696513)],
    ]
    np.testing.assert_allclose(np.column_stack([observed.bse, complete.bse]), table, atol=2e-6)
    assert "understates" in str(complete.summary())


def test_zigp_type_one(health):
    res = cr.BivariateZIGP.from_formula(COUNTS, health).fit()
    assert_test(res.test_inflation(), 20.2776, {0: 0.5, 1: 0.5})
    assert_test(res.test_independence(), 88.9215, {1: 1})
    assert_test(res.test_dispersion(), 754.70, {2: 1}, 5e-3)


def test_zigp_type_two(health):
    res = cr.BivariateZIGP.from_formula(COUNTS, health, zeros="separate", inflation=[None, "~ 1"]).fit()
    assert_test(res.test_inflation("prescrib"), 50.903, {0: 0.5, 1: 0.5})
    assert_test(res.test_independence(), 585.206, {1: 1})
    errors = res.natural_params().loc[["phi2", "theta1", "theta2", "alpha1", "alpha2", "lambda"], "std_err"]
    np.testing.assert_allclose(errors, [0.026513, 0.006850, 0.056598, 0.079083, 0.034955, 0.286323], atol=3e-6)


def test_bcmp(shunters):
    res = cr.BivariateCMP.from_formula("x + y ~ 1", shunters).fit()
    assert_test(cr.lrtest(cr.BivariatePoisson.from_formula("x + y ~ 1", shunters).fit(), res), 7.25, {1: 1}, 5e-3)
    assert_test(res.test_dispersion(), 7.25, {1: 1}, 5e-3)
    assert_test(res.test_independence(), 8.98, {0: 0.5, 1: 0.5}, 5e-3)
    errors = res.natural_params().loc[["lambda1", "lambda2", "lambda3", "nu"], "std_err"]
    np.testing.assert_allclose(errors, [0.0978, 0.1249, 0.0720, 0.1959], atol=1e-4)
