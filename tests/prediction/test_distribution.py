"""Everything that a joint distribution offers, against sums over its pmf."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.battery import CASES

import countreg as cr
from countreg.distributions import JointDistribution, bivariate_poisson, mminb, zoip

PAIRS = [case for case in CASES if case.size > 1]
# Every margin, joint and excess, for the checks whose code treats them all alike.
SOME = PAIRS[::5]


@cache
def single(case):
    return JointDistribution(case.family, case.eta(), np.array(0)), case.pmf.reshape(case.shape)


def by_value(values, case):
    """The values that a function of the cells takes, and their probabilities."""
    return np.arange(values.min(), values.max() + 1), np.bincount(values - values.min(), case.pmf)


def assert_is_distribution(found, values, masses):
    mean, below = masses @ values, np.cumsum(masses)
    some = np.flatnonzero(masses > 1e-3)[::2]
    assert_allclose(found.pmf(values[some]), masses[some], atol=1e-10)
    assert_allclose(found.cdf(values[some] + 0.5), below[some], atol=1e-10)
    assert_allclose(found.sf(values[some]), 1 - below[some], atol=1e-10)
    assert_array_equal(found.ppf(below[some] - masses[some] / 2), values[some])
    assert_allclose([found.mean(), found.var()], [mean, masses @ (values - mean) ** 2], atol=1e-8)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_cdf_and_margins(case):
    distribution, grid = single(case)
    below = grid
    for axis in range(case.size):
        below = below.cumsum(axis)
    cells = np.minimum(case.likely_cells, np.array(case.shape) - 1)
    assert_allclose(distribution.cdf(cells), below[tuple(cells.T)], atol=1e-10)
    assert_allclose(distribution.cdf([*[np.inf] * (case.size - 1), 1]), below[(*[-1] * (case.size - 1), 1)], atol=1e-10)
    assert_is_distribution(distribution.marginal(0), *by_value(case.cells[:, 0], case))


@pytest.mark.parametrize("case", PAIRS, ids=repr)
def test_outcomes(case):
    lead = case.cells[:, 0] - case.cells[:, 1]
    expected = [case.pmf[lead > 0].sum(), case.pmf[lead == 0].sum(), case.pmf[lead < 0].sum()]
    assert_allclose(single(case)[0].outcomes().loc[0, ["greater", "equal", "less"]], expected, atol=1e-10)


@pytest.mark.parametrize("case", SOME, ids=repr)
def test_moments_and_table(case):
    distribution, grid = single(case)
    covariance = np.cov(case.cells.T, aweights=case.pmf, ddof=0)
    spread = np.sqrt(covariance.diagonal())
    assert_allclose(distribution.mean(), case.pmf @ case.cells, atol=1e-9)
    assert_allclose(distribution.var(), spread**2, atol=1e-8)
    assert_allclose(distribution.cov(), covariance, atol=1e-8)
    assert_allclose(distribution.corr(), covariance / np.outer(spread, spread), atol=1e-8)
    table, omitted = distribution.table(3, return_omitted=True)
    assert_allclose(table, grid[(slice(4),) * case.size], rtol=1e-12)
    assert_allclose(omitted, case.pmf[case.cells.max(axis=1) > 3].sum(), atol=1e-10)


@pytest.mark.parametrize("case", SOME, ids=repr)
def test_sum_and_difference(case):
    distribution = single(case)[0]
    assert_is_distribution(distribution.sum(), *by_value(case.cells.sum(axis=1), case))
    assert_is_distribution(distribution.difference("y2", "y1"), *by_value(case.cells[:, 1] - case.cells[:, 0], case))


@pytest.mark.parametrize("case", SOME, ids=repr)
def test_conditionals(case):
    first, second = case.cells.T[:2]
    for given, event in [
        ({"y2": 2}, second == 2),
        ({1: "positive"}, second > 0),
        ({0: "positive"}, first > 0),
        ({0: "positive", 1: 0}, (first > 0) & (second == 0)),
    ]:
        masses = np.bincount(first, case.pmf * event) / case.pmf[event].sum()
        assert_is_distribution(single(case)[0].conditional("y1", given), np.arange(len(masses)), masses)


def test_long_tails_end_where_both_counts_are_rare():
    distribution = mminb([9, 6], [2, 1], 0.3, [(40, 40)], [0.1])
    table = distribution.table([190, 230])
    lead = np.subtract(*np.indices(table.shape))
    expected = [table[lead > 0].sum(), table[lead == 0].sum(), table[lead < 0].sum()]
    assert_allclose(distribution.outcomes().iloc[0], expected, rtol=0, atol=1e-11)
    assert_allclose(distribution.difference().pmf(-3), table[lead == -3].sum(), rtol=1e-10)


def test_far_tails_keep_their_digits():
    distribution = bivariate_poisson(2, 3, 0.5)
    far = np.array([20, 60, 150])
    assert_allclose(distribution.marginal(0).sf(far), stats.poisson(2.5).sf(far), rtol=1e-10)
    assert_allclose(distribution.marginal(1).logpmf(900), stats.poisson(3.5).logpmf(900), rtol=1e-12)
    assert_allclose(distribution.difference().pmf([-30, 0, 25]), stats.skellam(2, 3).pmf([-30, 0, 25]), rtol=1e-9)
    assert_allclose(bivariate_poisson(1, 30).outcomes()["greater"], stats.skellam(1, 30).sf(0), rtol=1e-5)


def test_large_counts():
    margin, plain = mminb([1e5, 3], [50, 2], 0.4).marginal(0), stats.nbinom(50, 50 / (50 + 1e5))
    assert_allclose(margin.cdf([9e4, 1.2e5]), plain.cdf([9e4, 1.2e5]), rtol=1e-9)
    assert margin.ppf(0.3) == plain.ppf(0.3)


def test_a_rare_positive_count_is_conditioned_on_accurately():
    distribution = bivariate_poisson(1e-11, 2, 1e-11)
    assert_allclose(distribution.conditional(0, {0: "positive"}).pmf([0, 1, 2]), [0, 1, 1e-11], rtol=1e-8)
    # The one event is a shock half of the time.
    assert_allclose(distribution.conditional(1, {0: "positive"}).mean(), 2.5, rtol=1e-8)


def test_two_other_counts_positive():
    distribution = zoip([1, 0.5, 0.7], [0.1, 0.05, 0.05, 0.1, 0.2], 0.3)
    masses = distribution.table(25)[:, 1:, 1:].sum(axis=(1, 2))
    assert_allclose(distribution.conditional(0, {1: "positive", 2: "positive"}).table(25), masses / masses.sum(), 1e-8)


def test_a_condition_per_row():
    rates, seen = np.array([1.0, 2.0, 1.0, 1.0]), np.array([0, 3, 5, np.nan])
    found = bivariate_poisson(rates, 2, 0.5).conditional(1, {0: seen})
    assert_allclose(found.mean(), 2 + seen * 0.5 / (rates + 0.5))


def test_ppf_inverts_cdf():
    margin = mminb([3, 2], [2, 1], 0.3, [(4, 0)], [0.2]).marginal(0)
    assert_array_equal(margin.ppf(margin.cdf(np.arange(30))), np.arange(30))
    assert_array_equal(margin.ppf([0, 1, -0.1, 1.1, np.nan]), [-1, np.inf, np.nan, np.nan, np.nan])


def test_draws_follow_each_rows_distribution():
    distribution = mminb([[1, 4], 2], [2, 3], -0.5, [(3, 3)], [0.2])
    draws = distribution.rvs(20_000, random_state=0)
    assert (draws.shape, draws.dtype) == ((20_000, 2, 2), np.int64)
    for cell in [(0, 0), (3, 3), (1, 2)]:
        assert_allclose((draws == cell).all(axis=2).mean(axis=0), distribution.pmf(cell), atol=0.01)
    derived = [distribution.sum(), distribution.difference(), distribution.conditional(0, {1: 3})]
    for each in [distribution.marginal(1), *derived]:
        assert_allclose((each.rvs(10_000, 1) <= 2).mean(axis=0), each.cdf(2), atol=0.02)


@pytest.mark.parametrize("seeder", [int, np.random.default_rng, np.random.RandomState])
def test_draws_repeat_with_their_seed(seeder):
    distribution = bivariate_poisson(3, 2, 1)
    assert_array_equal(distribution.rvs((4, 5), seeder(7)), distribution.rvs((4, 5), seeder(7)))
    assert distribution.rvs().shape == (2,)


def test_cells_broadcast_against_rows():
    rates = np.array([1.0, 2.0, 3.0])
    distribution, cells = bivariate_poisson(rates, 2), np.array([[0, 1], [2, 2], [5, 0]])
    each = stats.poisson.pmf(cells[:, :1], rates) * stats.poisson.pmf(cells[:, 1:], 2)
    assert_allclose(distribution.pmf(cells[1]), each[1])
    assert_allclose(distribution.pmf(cells), each.diagonal())
    assert_allclose(distribution.pmf(cells[:, None]), each)
    assert_allclose(distribution.pmf(pd.DataFrame(cells[:, ::-1], columns=["y2", "y1"])), each.diagonal())
    assert distribution.table([2, 4]).shape == (3, 3, 5)
    table, omitted = distribution.difference().table(2, return_omitted=True)
    assert_allclose(table, stats.skellam.pmf(np.arange(-2, 3), rates[:, None], 2))
    assert_allclose(omitted, stats.skellam.sf(2, rates, 2) + stats.skellam.cdf(-3, rates, 2))


def test_values_outside_the_support():
    distribution = bivariate_poisson(1, 2, 0.5)
    odd = [[-1, 0], [0.5, 1], [np.inf, 0], [1e300, 0], [np.nan, 0]]
    assert_array_equal(distribution.pmf(odd), [0, 0, 0, 0, np.nan])
    assert_array_equal(distribution.cdf([[-1, 3], [np.inf, 1e300], [-np.inf, 0]]), [0, 1, 0])
    assert_array_equal(distribution.marginal(0).cdf([-1, np.inf, np.nan]), [0, 1, np.nan])
    assert_array_equal(distribution.marginal(0).sf([-1, 1e12, np.inf]), [1, 0, 0])
    assert_array_equal(distribution.sum().pmf([-1, 1.5]), [0, 0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda d: d.pmf([1, 2, 3]), ValueError, "last axis"),
        (lambda d: d.pmf(np.zeros((5, 2))), ValueError, "one for each"),
        (lambda d: d.marginal("z"), ValueError, "no response 'z'"),
        (lambda d: d.marginal(2), ValueError, "no response 2"),
        (lambda d: d.outcomes(0, "y1"), ValueError, "twice"),
        (lambda d: d.table(-1), ValueError, "max_count"),
        (lambda d: d.table([1, 2, 3]), ValueError, "max_count"),
        (lambda d: d.table(100_000), cr.ModelError, "grid"),
        (lambda d: d.table(10**30), cr.ModelError, "grid"),
        (lambda d: d.sum().table(10**30), cr.ModelError, "grid"),
        (lambda d: d.rvs(10**9), cr.ModelError, "grid"),
        (lambda d: d.rvs(1.5), ValueError, "size"),
        (lambda d: cr.distributions.zoip([1, 1, 1], [0.1] * 5).conditional(0, 1), TypeError, "dict"),
        (lambda d: d.conditional(0, {0: 1}), ValueError, "itself"),
        (lambda d: d.conditional(0, {1: -1}), ValueError, "counts or 'positive'"),
        (lambda d: d.conditional(0, {1: "many"}), ValueError, "counts or 'positive'"),
        (lambda d: d.conditional(0, {1: [1, 900]}), cr.ModelError, "row 1"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(bivariate_poisson([1, 2], 2, 0.5))


def test_the_condition_on_the_only_other_count_may_stand_alone():
    # Given Y = y, the shock is binomial with the chance λ3 / (λ2 + λ3).
    assert cr.distributions.bivariate_poisson(1, 3, 1).conditional(0, 2).mean() == pytest.approx(1 + 2 / 4)
