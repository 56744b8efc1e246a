"""The margin kernels against mpmath and scipy."""

import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp
from support import plain_margins as plain

from countreg._kernels.margins.cmp import CMP
from countreg._kernels.margins.genpoisson import GenPoisson
from countreg._kernels.margins.negbin import NegBin, NegBin1
from countreg._kernels.margins.poisson import Poisson

MARGINS = {"poisson": Poisson(), "negbin": NegBin(), "negbin1": NegBin1(), "genpoisson": GenPoisson(), "cmp": CMP()}
BELOW, MASS, ABOVE = range(3)
IN_B = [2, 4, 5]

# Distributions whose tails mpmath can add term by term.
ORDINARY = [
    ("poisson", -9, 0),
    ("poisson", 1.2, 0),
    ("poisson", 5.1, 0),
    ("negbin", 0.5, -1),
    ("negbin", -3, 1.4),
    ("negbin", 3.3, -6),
    ("negbin1", 1.5, -0.5),
    ("genpoisson", 1, 0.05),
    ("genpoisson", 1, 0),
    ("genpoisson", 0, -0.3),
    ("genpoisson", -0.1, -0.47),
    ("genpoisson", 1.8, -0.07),
    ("genpoisson", 3, -0.021),
    ("cmp", 0.5, -0.6),
    ("cmp", -4, 1),
    ("cmp", 5, 0.01),
    ("cmp", 9, 1),
]


@pytest.fixture(autouse=True)
def _precision():
    with mp.workdps(70):
        yield


def rows(*columns):
    return [np.array(column, dtype=float) for column in np.broadcast_arrays(*map(np.atleast_1d, columns))]


def log_interval(name, y, a, b):
    y, a, b = rows(y, a, b)
    return MARGINS[name].log_interval(y.astype(np.int64), a, b)


def plain_mass(name, y, a, b):
    return plain.jet(lambda a, b: plain.LOG_PMF[name](y, a, b), a, b)


def plain_tail(name, first, direction, a, b):
    return plain.jet(lambda a, b: plain.log_sum(lambda y: plain.LOG_PMF[name](y, a, b), first, direction), a, b)


def assert_jet(actual, expected, tolerance=1e-12):
    """A log probability's error is the probability's relative error; derivatives may cross zero."""
    assert_allclose(actual[0], expected[0], rtol=tolerance, atol=tolerance)
    assert_allclose(actual[1:], expected[1:], rtol=100 * tolerance, atol=100 * tolerance)


@pytest.mark.parametrize(("name", "a", "b"), ORDINARY)
def test_interval_equals_the_plain_sums(name, a, b):
    mean = MARGINS[name].moments(*rows(a, b))[0][0]
    for y in {0, int(mean) + 1, int(2 * mean) + 9}:
        below, mass, above = log_interval(name, y, a, b)[0]
        assert_jet(mass, plain_mass(name, y, a, b))
        assert_jet(above, plain_tail(name, y + 1, 1, a, b))
        assert_jet(below, plain_tail(name, y - 1, -1, a, b) if mass[0] > -np.inf else np.zeros(6))


@pytest.mark.parametrize(
    ("name", "b"),
    [("poisson", 0), ("genpoisson", 1e-9), ("genpoisson", 2)]
    + [(name, b) for name in ("negbin", "negbin1") for b in (-25, -8, -2, 1.4, 20)],
)
def test_log_pmf_from_tiny_to_huge(name, b):
    for mean in (1e-12, 0.3, 20, 130, 1e4, 1e9):
        a = np.log(mean)
        rounded = mp.log(math.exp(a))  # the mean that a double holds
        for y in {0, 1, 7, 23, 24, 127, 128, 10_000, 10**9, int(mean), int(mean + mean**0.5)}:
            actual, expected = log_interval(name, y, a, b)[0, MASS], plain_mass(name, y, rounded, b)
            assert_allclose(actual[0], expected[0], rtol=1e-12)
            # A small derivative can be a difference of terms of the size of y.
            assert_allclose(actual[1:], expected[1:], rtol=1e-10, atol=1e-15 * max(mean, y, 1))


@pytest.mark.parametrize(("name", "a", "b", "y"), [
    ("poisson", 0.5, 0, 1_000_000), ("poisson", 9, 0, 3), ("poisson", 9, 0, 2000), ("poisson", -800, 0, 1),
    ("negbin", 0, -1, 5000), ("negbin", 9, -8, 40), ("genpoisson", 0, 0.1, 5000), ("cmp", 0.3, -0.4, 2000),
])  # fmt: skip
def test_far_tails_keep_relative_accuracy(name, a, b, y):
    side, direction = (ABOVE, 1) if y > np.exp(a) else (BELOW, -1)
    expected = plain_tail(name, y + direction, direction, a, b)
    assert expected[0] < -1000
    assert_jet(log_interval(name, y, a, b)[0, side], expected)


@pytest.mark.parametrize(("name", "a", "b", "y"), [
    ("negbin", 6.2, 1.4, 120), ("negbin", 1, 20, 0), ("negbin", 1, 20, 30),
    ("negbin1", 2, 12, 5), ("negbin", 8, 0.5, 2000), ("genpoisson", 2, 3, 1100), ("genpoisson", 0, 1e4, 3),
])  # fmt: skip
def test_long_tails_equal_one_minus_the_short_side(name, a, b, y):
    def log_above(a, b):
        return mp.log(1 - mp.fsum(mp.exp(plain.LOG_PMF[name](k, a, b)) for k in range(y + 1)))

    assert_jet(log_interval(name, y, a, b)[0, ABOVE], plain.jet(log_above, a, b))


@pytest.mark.parametrize("y", [990_000, 999_900, 1_000_400, 1_007_000])
def test_poisson_tails_at_a_mean_of_a_million(y):
    a = np.log(1e6)
    below = plain.jet(lambda a, b: mp.log(mp.gammainc(y, mp.exp(a), regularized=True)), a, 0)
    above = plain.jet(lambda a, b: mp.log(1 - mp.gammainc(y + 1, mp.exp(a), regularized=True)), a, 0)
    actual = log_interval("poisson", y, a, 0)[0]
    assert_allclose(actual[[BELOW, ABOVE]], [below, above], rtol=1e-10)


@pytest.mark.parametrize("b", [-9, -2, 0.1, 1.4, 8])
def test_negbin_tails_at_a_mean_of_a_million(b):
    reference = stats.nbinom(np.exp(-b), 1 / (1 + np.exp(b) * 1e6))
    y = reference.ppf([1e-9, 0.01, 0.4, 0.9, 0.9999, 1 - 1e-12])
    actual = np.exp(log_interval("negbin", y, np.log(1e6), b)[:, :, 0])
    assert_allclose(actual[:, BELOW], reference.cdf(y - 1), rtol=1e-10)
    assert_allclose(actual[:, ABOVE], reference.sf(y), rtol=1e-10)


@pytest.mark.parametrize(("name", "a", "b", "digits"), [
    ("negbin", 1.1, -40, 100), ("negbin", 1.1, -700, 700), ("negbin1", 1.1, -40, 100),
    ("cmp", -1.1, -40, 80), ("cmp", 0.7, 5, 100), ("cmp", -0.7, 5, 100),
])  # fmt: skip
def test_dispersion_derivatives_keep_relative_accuracy_at_the_limits(name, a, b, digits):
    with mp.workdps(digits):
        for y in (0, 1, 2, 6, 30, 4000):
            actual, expected = log_interval(name, y, a, b)[0, MASS], np.array(plain_mass(name, y, a, b))
            assert_allclose(actual[IN_B], expected[IN_B], rtol=1e-11)
            assert_jet(actual, expected)


def test_cmp_becomes_bernoulli():
    actual = log_interval("cmp", [0, 1], np.log(3), 50)
    assert_allclose(np.exp(actual[:, :, 0]), [[0, 0.25, 0.75], [0.25, 0.75, 0]], rtol=1e-14)
    assert_allclose(actual[:, MASS, 1:], [[-0.75, 0, -3 / 16, 0, 0], [0.25, 0, -3 / 16, 0, 0]], rtol=1e-14)


@pytest.mark.parametrize(("a", "nu", "first", "last"), [
    (5.25, 0.4, 492_500, 510_500), (np.log(0.9), 0.01, 0, 500), (0.07, 0.01, 0, 7000), (-0.008, 1e-5, 0, 6500),
    (3.83, 1, 0, 150), (1.41, 0.3, 0, 400), (400, 60, 700, 900), (700, 100, 1000, 1200),
])  # fmt: skip
def test_cmp_normaliser_when_wide(a, nu, first, last):
    b = np.log(nu)
    with mp.workdps(30):
        counts = np.arange(first, last).astype(object)
        in_b = np.array([-mp.exp(b) * mp.loggamma(k + 1) for k in counts])
        terms = np.array([mp.exp(term) for term in counts * mp.mpf(a) + in_b])
        pmf = terms / terms.sum()
        in_a, centred = counts - pmf @ counts, in_b - pmf @ in_b
        second = [-pmf @ (in_a * in_a), -pmf @ (in_a * centred), -pmf @ (centred * centred)]
        at = int(pmf @ counts + mp.sqrt(-second[0])) + 1 - first
        expected = [mp.log(pmf[at]), in_a[at], centred[at], second[0], second[1], second[2] + centred[at]]
        tails = [mp.log(pmf[:at].sum()), mp.log(pmf[at + 1 :].sum())]
    actual = log_interval("cmp", first + at, a, b)[0]
    assert_allclose(actual[MASS], np.array(expected, dtype=float), rtol=1e-10)
    assert_allclose(actual[[BELOW, ABOVE], 0], np.array(tails, dtype=float), rtol=1e-10)


def test_genpoisson_sums_to_one_wherever_it_skips_renormalising():
    y = np.arange(80)
    for end, fraction in itertools.product(np.geomspace(2.01, 60, 40), [1e-15, 1e-6, 0.01, 0.1, 0.5, 0.999]):
        mass = log_interval("genpoisson", y, np.log(fraction * end / 2), -1 / end)[:, MASS, 0]
        assert abs(logsumexp(mass)) < 2e-14
        assert_array_equal(mass > -np.inf, y < end)


@pytest.mark.parametrize(("name", "a", "b"), [*ORDINARY, ("genpoisson", 1, 0.6), ("cmp", 0.07, -4.6)])
def test_moments_laplace_and_quantiles_equal_sums_of_the_pmf(name, a, b):
    margin, y = MARGINS[name], np.arange(10_000)
    pmf = np.exp(log_interval(name, y, a, b)[:, MASS, 0])
    assert_allclose(np.ravel(margin.moments(*rows(a, b))), [pmf @ y, pmf @ (y - pmf @ y) ** 2], rtol=1e-11)
    assert_allclose(np.ravel(margin.laplace(*rows(a, b))), [pmf @ np.exp(-y), pmf @ (y * np.exp(-y))], rtol=1e-11)

    small = np.concatenate([np.geomspace(1e-40, 0.4, 60), np.random.default_rng(1).uniform(0, 0.5, 200)])
    assert_array_equal(margin.quantile(*rows(small, 1 - small, a, b)), np.searchsorted(pmf.cumsum(), small))
    above = pmf[:0:-1].cumsum()[::-1]
    assert_array_equal(margin.quantile(*rows(1 - small, small, a, b)), np.searchsorted(-above, -small))


def test_quantiles_of_wide_distributions():
    u = np.random.default_rng(2).uniform(size=100)
    assert_array_equal(Poisson().quantile(*rows(u, 1 - u, np.log(1e7), 0)), stats.poisson(1e7).ppf(u))
    expected = stats.nbinom(0.25, 1 / (1 + 4e5)).ppf(u)
    assert_array_equal(NegBin().quantile(*rows(u, 1 - u, np.log(1e5), np.log(4))), expected)


def test_quantile_at_the_ends_and_where_invalid():
    lower, upper = [0, 1, np.nan, 2, 0.5], [1, 0, 0.5, -1, 0.5]
    assert_array_equal(Poisson().quantile(*rows(lower, upper, [1, 1, 1, 1, 100], 0)), [0, -1, -1, -1, -1])
    assert_array_equal(GenPoisson().quantile(*rows(1, 0, 0, [-0.3, -0.6])), [3, -1])


@pytest.mark.parametrize(("name", "a", "b"), [
    ("poisson", np.nan, 0), ("poisson", 800, 0), ("negbin", 0, np.nan), ("negbin1", 0, np.inf),
    ("genpoisson", -3, -0.5), ("genpoisson", 2, -0.1), ("cmp", 70, 0), ("cmp", 0, -40), ("cmp", 0, np.nan),
])  # fmt: skip
def test_invalid_rows_are_nan_and_leave_the_others_alone(name, a, b):
    predictors = rows([0.1, a, a, 0.1], [0.1, b, b, 0.1])
    margin = MARGINS[name]
    for result in (*margin.moments(*predictors), *margin.laplace(*predictors), log_interval(name, 1, *predictors)):
        assert np.isnan(result[1:3]).all()
        assert np.isfinite(result[0]).all()
        assert_array_equal(result[0], result[3])


@pytest.mark.parametrize("name", MARGINS)
def test_absurd_points_give_a_distribution_or_nan(name):
    sizes = np.array([1e-9, 0.4, 3, 20, 60, 190, 640, 1e4, np.inf])
    predictors = np.concatenate([-sizes, [0, np.nan], sizes])
    y, a, b = np.array(list(itertools.product([-1, 0, 1, 2, 50, 3000, 10**6, 2**62], predictors, predictors))).T
    result = log_interval(name, y, a, b)
    valid = ~np.isnan(MARGINS[name].moments(a, b)[0])
    assert valid.sum() > 500
    assert np.isnan(result[~valid]).all()
    assert not np.isnan(result[valid]).any()
    assert_allclose(np.exp(result[valid, :, 0]).sum(axis=1), 1, rtol=1e-12)


def test_arrays_must_have_one_length():
    short, long = np.zeros(2), np.zeros(3)
    for call in (
        lambda: Poisson().moments(long, short),
        lambda: Poisson().laplace(long, short),
        lambda: Poisson().log_interval(np.zeros(2, dtype=np.int64), long, long),
        lambda: Poisson().quantile(long, short, long, long),
    ):
        with pytest.raises(ValueError, match="one length"):
            call()
