import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ValueWarning

import countreg as cr


@pytest.fixture(scope="module")
def ours(mixed, tmp_path_factory):
    """Without its rows."""
    path = tmp_path_factory.mktemp("wald") / "fit.json"
    cr.JointCountModel.from_formula("a ~ g + x", mixed).fit().save(path)
    return cr.load(path)


@pytest.fixture(scope="module")
def theirs(mixed):
    return smf.poisson("a ~ g + x", mixed).fit(disp=0)


@pytest.fixture(scope="module")
def bounded(mixed):
    """The shock is zero in the north alone."""
    data = mixed.assign(north=mixed.g == "north", b=mixed.b.where(mixed.g != "north", np.maximum(2 - mixed.a, 0)))
    data["side"] = np.where(data.north, "first", "second")
    return cr.BivariatePoisson.from_formula("a + b ~ x", data, dependence="~ side").fit()


def assert_same(found, expected, *fields):
    for name in ("statistic", "pvalue", *fields):
        np.testing.assert_allclose(np.ravel(getattr(found, name)), np.ravel(getattr(expected, name)), rtol=1e-5)


@pytest.mark.parametrize("use_t", [None, True])
def test_t_test_is_statsmodels(ours, theirs, use_t):
    found = ours.t_test("a:g[T.west, far] = 2 * a:x + 1, a:Intercept", use_t=use_t)
    expected = theirs.t_test(([[0, 0, 1, -2], [1, 0, 0, 0]], [1, 0]), use_t=use_t)
    assert_same(found, expected, "effect", "sd")
    np.testing.assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)
    assert "Test for Constraints" in str(ours.t_test("a:x"))


@pytest.mark.parametrize(
    "options", [{}, {"use_f": True}, {"cov_p": np.eye(4) + 1}, {"invcov": np.eye(2)}, {"df_constraints": 1}]
)
def test_wald_test_is_statsmodels(ours, theirs, options):
    constraints = (np.eye(4)[2:], [0.1, 0.2])
    assert_same(ours.wald_test(constraints, **options), theirs.wald_test(constraints, scalar=True, **options))


def test_f_test_and_terms_are_statsmodels(ours, theirs):
    assert_same(ours.f_test(np.eye(4)[1:]), theirs.f_test(np.eye(4)[1:]))
    options = {"extra_constraints": [("both", np.eye(4)[1:])], "combine_terms": ["x"], "scalar": True}
    found = ours.wald_test_terms(**options)
    assert list(found.table.index) == ["a:Intercept", "a:g", "a:x", "x", "both"]
    np.testing.assert_allclose(found.table, theirs.wald_test_terms(**options).table.astype(float), rtol=1e-5)
    assert list(ours.wald_test_terms(skip_single=True).summary_frame().index) == ["a:g"]


def test_pairwise_tests_are_statsmodels(ours, theirs):
    found, expected = ours.t_test_pairwise("a:g").result_frame, theirs.t_test_pairwise("g").result_frame
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, check_index_type=False)


def test_cov_params_takes_statsmodels_arguments(ours, theirs):
    whole, matrix = theirs.cov_params().to_numpy(), np.arange(8.0).reshape(2, 4)
    np.testing.assert_allclose(ours.cov_params(matrix, other=matrix[:1]), matrix @ whole @ matrix[:1].T, rtol=1e-5)
    assert ours.cov_params(matrix[0], scale=2) == pytest.approx(2 * matrix[0] @ whole @ matrix[0])
    assert ours.cov_params(column=1) == pytest.approx(whole[1, 1])
    np.testing.assert_allclose(ours.cov_params(column=["a:x", 0]), whole[np.ix_([3, 0], [3, 0])], rtol=1e-5)
    np.testing.assert_allclose(ours.conf_int(0.1, [3]), theirs.conf_int(0.1).iloc[[3]], rtol=1e-5)


def test_printed_names_span_the_predictors(mixed):
    data = mixed.assign(h=mixed.g[::-1].to_numpy())
    res = cr.MultivariateZOIP.from_formula(
        "a + b ~ x", data, shared="~ c(g, h)", points=[(0, 0)], inflation="~ z"
    ).fit()
    weights = pd.Series({"inflation[0,0]:z": 1.0, "shared:c(g, h)[T.south]": -1.0})
    variance = weights @ res.cov_params().loc[weights.index, weights.index] @ weights
    expected = (weights @ res.params[weights.index]) ** 2 / variance
    assert res.wald_test("inflation[0,0]:z = shared:c(g, h)[T.south]").statistic == pytest.approx(expected)
    assert res.wald_test(weights).statistic == pytest.approx(expected)
    table = res.wald_test_terms(combine_terms=[":x"]).table
    assert table.df_constraint[["shared:c(g, h)", "inflation[0,0]:z", ":x"]].tolist() == [2, 1, 2]


def test_a_determined_contrast_of_terms_at_a_boundary_has_its_error(bounded, mixed):
    assert bounded.boundary == ["dependence:Intercept", "dependence:side[T.second]"]
    found = bounded.t_test("dependence:Intercept + dependence:side[T.second], dependence:Intercept, a:x")
    # With the first side's shock held at zero, the second's log is an ordinary coefficient.
    kept = [0, 1, 2, 3, 5]
    errors = np.sqrt(np.linalg.inv(-bounded.hessv[np.ix_(kept, kept)]).diagonal())
    np.testing.assert_allclose(found.sd, [errors[4], np.nan, errors[1]], rtol=1e-5)


def test_a_boundary_spoils_only_its_own_tests(bounded):
    assert bounded.wald_test("a:x").statistic == pytest.approx(bounded.tvalues["a:x"] ** 2)
    assert bounded.t_test("a:x", cov_p=bounded.cov_params()).sd == pytest.approx(bounded.bse["a:x"])
    assert bounded.wald_test_terms().table.pvalue.isna().tolist() == [False] * 4 + [True] * 2
    assert bounded.t_test_pairwise("dependence:side").result_frame["pvalue-hs"].isna().all()
    with pytest.raises(cr.ModelError, match=r"dependence:Intercept.*lrtest"):
        bounded.wald_test("dependence:Intercept, a:x")


def test_units_do_not_change_a_test(mixed):
    tests = [
        cr.JointCountModel.from_formula("a ~ year + I(year**2)", mixed.assign(year=mixed.x + origin))
        .fit()
        .wald_test(np.eye(3)[1:])
        for origin in (0, 2000)
    ]
    assert_same(*tests, "df_denom")


def test_redundant_constraints_count_once(ours):
    with pytest.warns(ValueWarning, match="rank 1"):
        assert_same(ours.wald_test("a:x, 2 * a:x"), ours.wald_test("a:x"))


def test_unknown_names_are_refused(ours):
    for call in (ours.t_test, ours.t_test_pairwise, lambda name: ours.wald_test_terms(combine_terms=[name])):
        with pytest.raises(ValueError, match="a:g"):
            call("income")
