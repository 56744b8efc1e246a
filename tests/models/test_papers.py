"""The papers' tables. Where a paper is wrong or stops short, the value is an independent implementation's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import countreg as cr

PLAIN = "doctorco + prescrib ~ 1"
REGRESSION = "doctorco + prescrib ~ sex + age + income"
THREE_POINTS = [(0, 0), (1, 0), (0, 1)]


def assert_natural(result, estimates, errors=None, tolerance=2e-6):
    table = result.natural_params().loc[list(estimates)]
    assert result.converged
    assert_allclose(table["estimate"], list(estimates.values()), rtol=0, atol=tolerance)
    if errors is not None:
        assert_allclose(table["std_err"], errors, rtol=0, atol=tolerance)


def ratio(restricted, full):
    return 2 * (full.llf - restricted.llf)


@pytest.mark.parametrize(
    ("model", "options", "llf", "aic", "means", "others"),
    [
        (cr.BivariatePoisson, {}, -10030.26, 20078.51, [-2.11, 0.22, 1.37, -0.34, -2.19, 0.63, 3.25, -0.12], [-2.38]),
        (
            *(cr.BivariatePoisson, {"dependence": "~ sex"}, -10015.48, 20050.96),
            *([-2.08, 0.05, 1.44, -0.33, -2.19, 0.58, 3.29, -0.11], [-2.72, 0.69]),
        ),
        (
            *(cr.BivariatePoisson, {"dependence": None}, -10233.21, 20482.41),
            *([-1.71, 0.22, 1.24, -0.28, -1.87, 0.58, 2.96, -0.13], []),
        ),
        (cr.DIBP, {"jmax": 0}, -9623.08, 19266.15, [-1.47, 0.11, 1.18, -0.29, -1.60, 0.52, 2.96, -0.08], [-2.46]),
        (
            *(cr.DIBP, {"jmax": 0, "dependence": "~ sex"}, -9619.88, 19261.77),
            *([-1.48, 0.02, 1.26, -0.29, -1.61, 0.49, 3.01, -0.07], [-2.71, 0.52]),
        ),
        (
            *(cr.DIBP, {"jmax": 0, "inflation": "~ sex"}, -9508.72, 19039.44),
            *([-0.92, -0.32, 0.86, -0.29, -1.16, 0.20, 2.72, -0.08], [-2.45, 0.27, -1.43]),
        ),
    ],
)
def test_dibp_tables_6_and_7(health, model, options, llf, aic, means, others):
    result = model.from_formula(REGRESSION, health, **options).fit()
    assert_allclose([result.llf, result.aic], [llf, aic], rtol=0, atol=0.005)
    assert_allclose(result.params.iloc[: 8 + len(others)], means + others, atol=0.01)


def test_dibp_with_a_longer_diagonal_reduces_to_zero_inflation(health):
    short, long = (cr.DIBP.from_formula(REGRESSION, health, jmax=jmax).fit() for jmax in (0, 2))
    assert long.converged
    assert long.boundary == ["diagonal[1]:Intercept", "diagonal[2]:Intercept"]
    assert_allclose(long.bse[short.bse.index], short.bse, rtol=1e-5)
    assert_natural(long, {"p": 0.32, "lambda3": 0.09, "theta0": 1, "theta1": 0, "theta2": 0}, tolerance=0.005)


def test_zoip_table_7(health):
    result = cr.MultivariateZOIP.from_formula(PLAIN, health, dependence=None).fit()
    weights = {"phi0": 0.521419, "phi1": 0.030714, "phi2": 0.103932, "phi3": 0.012812}
    errors = [0.007265, 0.002978, 0.005455, 0.003125, 0.023663, 0.049866]
    assert_natural(result, weights | {"lambda1": 0.779794, "lambda2": 2.252562}, errors)
    assert_natural(result, {"corr": 0.388162})
    assert_allclose(result.model.information(result.params), -result.model.hessian(result.params), atol=1e-4)


def test_zoip_tables_9_and_10(health):
    def fit(points=None, dependence=None):
        return cr.MultivariateZOIP.from_formula(PLAIN, health, points=points, dependence=dependence).fit()

    chosen, three, full = fit(), fit(THREE_POINTS), fit(dependence="~ 1")
    assert ratio(three, chosen) == pytest.approx(18.7925, abs=1e-4)
    assert ratio(fit([(0, 0)]), chosen) == pytest.approx(398.257, abs=1e-3)
    assert full.llf == pytest.approx(-10080.4808, abs=1e-4)
    assert_natural(full, {"lambda0": 0.0152}, tolerance=5e-5)
    criteria = [(result.aic, result.bic) for result in (fit([], "~ 1"), fit([(0, 0)], "~ 1"), fit([(0, 0)]), chosen)]
    published = [(22542.71, 22562.38), (20529.92, 20556.14), (20565.82, 20585.48), (20173.56, 20212.89)]
    assert_allclose(criteria, published, rtol=0, atol=0.006)


def test_zoip_table_11(health):
    result = cr.MultivariateZOIP.from_formula(REGRESSION, health, dependence=None, inflation="~ sex").fit()
    rates = [-0.249535, -0.308786, 0.365522, -0.294971, -0.680362, 0.088192, 2.427721, -0.099109]
    errors = [0.123691, 0.071620, 0.150968, 0.090352, 0.096899, 0.055689, 0.107850, 0.060352]
    odds = [0.819103, -1.482019, -2.702688, -1.661920, -1.786845, -0.033092, -4.261099, -2.154864]
    assert_allclose(result.params, rates + odds, rtol=1e-3, atol=1e-4)
    assert_allclose(result.bse.iloc[:8], errors, rtol=1e-3)


def test_zoip_tables_13_to_15():
    def fit(points):
        options = {"points": points, "dependence": None, "freq_weights": "policies"}
        return cr.MultivariateZOIP.from_formula("damage + injury ~ 1", cr.datasets.load("insurance"), **options).fit()

    result = fit(THREE_POINTS)
    assert result.nobs == 181_038
    assert_allclose([result.aic, result.bic], [86286.63, 86337.16], rtol=0, atol=0.005)
    estimates = {"phi0": 0.8496, "phi1": 0.0251, "phi2": 0.0033, "lambda1": 0.2118, "lambda2": 0.0183}
    assert_natural(result, estimates, tolerance=1e-4)
    ratios = [ratio(result, fit(None)), ratio(fit([(0, 0), (0, 1)]), result), ratio(fit([(0, 0)]), result)]
    assert_allclose(ratios, [1.8555, 17.68, 23.281], atol=1e-3)


def test_zigp_type_1(health):
    result = cr.BivariateZIGP.from_formula(PLAIN, health).fit()
    margins = {"theta1": 0.297363, "theta2": 0.756941, "alpha1": 0.826191, "alpha2": 0.427030}
    assert_natural(result, margins | {"phi": 0.229847, "lambda": 1.900209, "corr": 0.237088}, tolerance=5e-6)
    assert_allclose(result.natural_params().loc["lambda", ["min", "max"]], [-2.097, 2.961], atol=5e-4)
    parts = ("inflation", "dependence", "dispersion")
    ratios = [ratio(cr.BivariateZIGP.from_formula(PLAIN, health, **{part: None}).fit(), result) for part in parts]
    assert_allclose(ratios, [20.2776, 88.9215, 754.70], rtol=1e-5)


def test_zigp_type_2(health):
    def fit(**options):
        return cr.BivariateZIGP.from_formula(PLAIN, health, zeros="separate", **options).fit()

    result = fit()
    assert result.boundary == ["inflation[doctorco]:Intercept"]
    margins = {"theta1": 0.222825, "theta2": 0.933803, "alpha1": 1.193272, "alpha2": 0.298604}
    errors = [0.026513, 0.006850, 0.056598, 0.079083, 0.034955, 0.286323]
    assert_natural(result, {"phi2": 0.335758} | margins | {"lambda": 4.266237}, errors, tolerance=5e-6)
    assert_natural(result, {"phi1": 0, "corr": 0.267897})
    assert_allclose(result.natural_params().loc["lambda", ["min", "max"]], [-2.238, 5.577], atol=5e-4)
    ends = np.array([-2.238, 5.577]) * 0.267897 / 4.266237  # the correlation is linear in λ
    assert_allclose(result.natural_params().loc["corr", ["min", "max"]], ends, atol=1e-4)
    assert ratio(fit(dependence=None), result) == pytest.approx(585.206, abs=1e-3)


def test_bcmp_table_4(shunters):
    def fit(**options):
        return cr.BivariateCMP.from_formula("x + y ~ 1", shunters, **options).fit()

    result = fit()
    estimates = {"lambda1": 0.516784, "lambda2": 0.683735, "lambda3": 0.270061, "nu": 0.438426}
    assert_natural(result, estimates)
    assert_natural(result, estimates, [0.0978, 0.1249, 0.0720, 0.1959], tolerance=1e-4)
    assert_allclose(
        [ratio(fit(dispersion=None), result), ratio(fit(dependence=None), result)], [7.25, 8.98], atol=0.005
    )
    rival = cr.JointCountModel.from_formula("x + y ~ 1", shunters, margins="genpoisson", joint="shock").fit()
    assert_allclose([result.llf, rival.llf], [-342.009, -341.513], rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("points", "published", "llf", "rho"),
    [
        (0, -46554.65, -46554.5817, 0.0845),
        (1, -43644.01, -43640.8484, 0.185),
        (2, -37803.86, -37799.7679, 0.142),
        (3, -36672.42, -36660.9906, -0.214),
        (4, -34957.68, -34942.1381, -0.131),
    ],
)
def test_mminb_tables_4_to_8(cps91, points, published, llf, rho):
    terms, cells = "~ huseduc + educ + expersq", [(40, 0), (40, 40), (0, 0), (0, 40)][:points]
    model = cr.MMINB.from_formula("hushrs + hours" + terms, cps91, points=cells, inflation=terms if cells else None)
    result = model.fit()
    assert published < result.llf == pytest.approx(llf, abs=2e-3)
    assert_natural(result, {"rho": rho}, tolerance=6e-4)


def test_the_most_frequent_cells_are_the_papers_points(cps91):
    names = cr.MMINB.from_formula("hushrs + hours ~ 1", cps91, points=4).data.xnames[-4:]
    assert set(names) == {f"inflation[{cell}]:Intercept" for cell in ("40,0", "40,40", "0,0", "0,40")}
