"""The method of moments, against the paper's loss written out over a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import gammaln, softmax

import countreg as cr

GRID = np.arange(400)


def cmp_pmf(rate, nu):
    return softmax(GRID * np.log(rate) - nu * gammaln(GRID + 1))


def simulate(rates, nu, n, seed):
    rng = np.random.default_rng(seed)
    *own, shock = (rng.choice(GRID, n, p=cmp_pmf(rate, nu)) for rate in rates)
    return pd.DataFrame({f"y{j}": values + shock for j, values in enumerate(own)})


def by_moments(frame, terms="1", **options):
    responses = " + ".join(name for name in frame if name[0] in "xy")
    return cr.BivariateCMP.from_formula(f"{responses} ~ {terms}", frame, **options).fit(method="moments")


def plain_estimate(frame, start):
    """Equations 25 to 30, with the cross term of a square counted twice."""
    counts = frame.to_numpy(float)

    def gaps(params):
        pmfs = np.array([cmp_pmf(rate, np.exp(params[-1])) for rate in np.exp(params[:-1])])
        (*first, shock), (*second, shock_square) = pmfs @ GRID, pmfs @ GRID**2
        found = []
        for i, mean in enumerate(first):
            found.append(mean + shock - counts[:, i].mean())
            for j in range(i + 1):
                product = second[i] if i == j else mean * first[j]
                found.append(product + (mean + first[j]) * shock + shock_square - (counts[:, i] * counts[:, j]).mean())
        return found

    return least_squares(gaps, start, jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


@pytest.mark.parametrize(
    ("rates", "nu"), [((0.8, 0.5, 0.4), 0.3), ((6, 9, 3), 2.5), ((1, 2, 1.5, 0.7), 1), ((5, 6, 4), 0.6)]
)
def test_estimates_minimise_the_papers_loss(rates, nu):
    frame, truth = simulate(rates, nu, 2000, 1), np.log([*rates, nu])
    res = by_moments(frame)
    np.testing.assert_allclose(res.params, plain_estimate(frame, truth), atol=1e-5)
    assert (abs(res.params - truth) < 4 * res.bse).all()


def test_standard_errors_equal_the_infinitesimal_jackknife():
    shunters = cr.datasets.load("shunters")
    table = shunters.value_counts().rename("n").reset_index()
    res = by_moments(shunters)
    slopes = []
    for cell in range(len(table)):
        scaled = table.loc[table.index.repeat(100 * table["n"] + (table.index == cell)), ["x", "y"]]
        slopes.append(100 * (plain_estimate(scaled, res.params.to_numpy()) - res.params))
    slopes = np.array(slopes)
    np.testing.assert_allclose(res.cov_params(), slopes.T * table["n"].to_numpy() @ slopes, rtol=0.02)


def test_standard_errors_survive_large_means():
    first, second, shock = np.random.default_rng(0).poisson(3000, (3, 3000))
    res = by_moments(pd.DataFrame({"x": first + shock, "y": second + shock}))
    # Here ν is the mean over the average of two variances, each of relative variance 2 / n, correlated by 1 / 4.
    assert res.bse["dispersion:Intercept"] == pytest.approx(np.sqrt(1.25 / 3000), rel=0.05)


def test_an_exact_solution_is_found_among_local_minima():
    table = {(0, 0): 5, (1, 1): 80, (2, 2): 5, (1, 0): 3, (0, 1): 3, (2, 1): 3, (1, 2): 3}
    res = by_moments(pd.DataFrame(list(table), columns=["x", "y"]).assign(n=list(table.values())), freq_weights="n")
    assert res.natural_params().loc["corr", "estimate"] == pytest.approx(10 / 16)


def test_frequency_weights_repeat_rows():
    shunters = cr.datasets.load("shunters")
    whole, table = by_moments(shunters), by_moments(shunters.value_counts().reset_index(), freq_weights="count")
    np.testing.assert_allclose(table.cov_params(), whole.cov_params(), rtol=1e-10)
    assert table.params.equals(whole.params)
    assert table.nobs == 122


def test_results_are_ordinary():
    res = by_moments(cr.datasets.load("shunters"))
    assert res.llf == res.model.loglike(res.params) < res.model.fit().llf
    assert res.natural_params().loc["nu", "std_err"] == pytest.approx(np.exp(res.params.iloc[-1]) * res.bse.iloc[-1])
    assert "Moments" in str(res.summary())


@pytest.mark.parametrize(
    ("columns", "options"), [(["x"], {}), (["x", "y"], {"dependence": None, "common_dispersion": False})]
)
def test_as_many_parameters_as_moments_match_them(columns, options):
    frame = cr.datasets.load("shunters")[columns]
    if len(columns) == 2:  # every pair of values, so that the product's moment holds too
        frame = frame[["x"]].merge(frame[["y"]], how="cross")
    params = np.exp(by_moments(frame, **options).params.to_numpy()).reshape(2, -1)
    for name, (rate, nu) in zip(columns, params.T, strict=True):
        expected = [frame[name].mean(), (frame[name] ** 2).mean()]
        np.testing.assert_allclose(cmp_pmf(rate, nu) @ np.array([GRID, GRID**2]).T, expected, rtol=1e-8)


def test_one_poisson_count_gives_the_least_squares_rate():
    x = cr.datasets.load("shunters")[["x"]]
    rate = np.exp(by_moments(x, dispersion=None).params.iloc[0])
    assert rate - x["x"].mean() + (1 + 2 * rate) * (rate + rate**2 - (x["x"] ** 2).mean()) == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        ({(0, 3): 10, (3, 0): 10, (1, 1): 5}, "sample covariance is -"),
        ({(0, 0): 200, (9, 0): 6, (0, 9): 6, (8, 8): 4}, "geometric limit"),
        ({(1, 1): 45, (2, 2): 45, (1, 2): 5, (2, 1): 5}, "Bernoulli limit"),
        ({(0, 0): 20, (1, 1): 30, (2, 1): 20, (1, 0): 20, (3, 3): 10, (4, 3): 10}, "y:Intercept is zero"),
    ],
)
def test_no_solution_is_explained(table, reason):
    frame = pd.DataFrame(list(table), columns=["x", "y"]).assign(n=list(table.values()))
    with pytest.raises(cr.ModelError, match=f"no solution.*{reason}"):
        by_moments(frame, freq_weights="n")


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"terms": "w"}, "x:w, y:w"),
        ({"dispersion": "~ w"}, "dispersion:w"),
        ({"common_intercept": True}, "shared:Intercept"),
        ({"exposure": "w"}, "an exposure"),
        ({"terms": "offset(w)"}, "an offset"),
        ({"weights": "w"}, "has weights"),
        ({"common_dispersion": False}, "separate ν"),
    ],
)
def test_other_models_are_refused_by_name(options, named):
    with pytest.raises(cr.ModelError, match=named):
        by_moments(cr.datasets.load("shunters").assign(w=np.linspace(1, 2, 122)), **options)


def test_other_classes_and_keywords_are_refused():
    shunters = cr.datasets.load("shunters")
    with pytest.raises(cr.ModelError, match="not by DIBP"):
        cr.DIBP.from_formula("x + y ~ 1", shunters).fit(method="moments")
    with pytest.raises(TypeError, match="cov_type"):
        cr.BivariateCMP.from_formula("x + y ~ 1", shunters).fit(method="moments", cov_type="HC0")
