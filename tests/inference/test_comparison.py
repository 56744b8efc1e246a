from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import countreg as cr


def fit(data, formula="a + b ~ x", **options):
    return cr.JointCountModel.from_formula(formula, data, **{"joint": None} | options).fit()


def test_compare_ranks_by_aic(mixed):
    fits = {"x": fit(mixed), "shock": fit(mixed, joint="shock"), "swapped": fit(mixed, "b + a ~ x + z", joint="shock")}
    table = cr.compare(fits)
    assert list(table.columns) == ["llf", "k", "aic", "bic", "delta_aic", "aic_weight", "support"]
    assert table.aic.is_monotonic_increasing
    assert table.k.to_dict() == {"x": 4, "shock": 5, "swapped": 7}
    np.testing.assert_allclose(table.bic, -2 * table.llf + np.log(300) * table.k)
    evidence = np.exp(table.llf - table.k - (table.llf - table.k).max())
    np.testing.assert_allclose(table.aic_weight, evidence / evidence.sum())


@pytest.mark.parametrize("rounding", [-1e-9, 0, 1e-9])
def test_the_levels_of_support(mixed, rounding):
    res = fit(mixed)
    gaps = [0, *np.add([2, 3, 4, 7, 10, 10.5], rounding)]
    fits = {gap: SimpleNamespace(**vars(res) | {"params": res.params}, llf=0, aic=gap, bic=0) for gap in gaps}
    assert cr.compare(fits).support.tolist() == [
        *["substantial"] * 2,
        "less",
        *["considerably less"] * 2,
        "little",
        "essentially none",
    ]


@pytest.mark.parametrize("judge", [cr.lrtest, cr.vuong, lambda a, b: cr.compare({"a": a, "b": b})])
def test_different_data_is_refused(mixed, judge):
    twins = mixed.assign(a=mixed.a.mask(mixed.index < 3, 1), b=mixed.b.mask(mixed.index < 3, 1))
    pairs = [
        ("300 against 299", fit(mixed), fit(mixed[1:])),
        ("counts differ", fit(mixed), fit(mixed, "a + c ~ x")),
        ("weights", fit(mixed), fit(mixed, weights="w")),
        ("responses", fit(mixed), fit(mixed, "a ~ x")),
        ("labels", fit(twins.drop(1)), fit(twins.drop(2))),
    ]
    for message, first, second in pairs:
        with pytest.raises(cr.DataError, match=message):
            judge(first, second)
    with pytest.raises(TypeError, match=r"fit\(\)"):
        judge(first, first.model)


def test_compare_takes_arrays_and_fits_without_rows(mixed):
    stripped = fit(mixed)
    stripped.remove_data()
    arrays = cr.JointCountModel(mixed[["a", "b"]].to_numpy(), joint=None).fit()
    assert cr.compare({"arrays": arrays, "frame": fit(mixed.set_index(mixed.index + 5))}).k.tolist() == [4, 2]
    assert cr.compare({"stripped": stripped, "whole": fit(mixed)}).delta_aic.tolist() == [0, 0]


@pytest.mark.parametrize(("correction", "price"), [(None, 0), ("aic", 1), ("bic", np.log(300) / 2)])
def test_vuong_is_the_plain_formula(mixed, correction, price):
    first, second = fit(mixed, "a ~ x"), fit(mixed, "a ~ z + g")
    ratios = np.subtract(*(stats.poisson.logpmf(mixed.a, res.fittedvalues.a) for res in (first, second)))
    expected = (ratios.sum() + 2 * price) / (np.sqrt(300) * ratios.std())
    found = cr.vuong(first, second, correction=correction)
    assert (found.statistic, found.pvalue) == pytest.approx((expected, 2 * stats.norm.sf(abs(expected))))
    assert "the first fits better" in str(found)


def test_vuong_treats_both_kinds_of_weights(mixed):
    def statistic(data, **options):
        return cr.vuong(fit(data, **options), fit(data, "a + b ~ z", **options)).statistic

    repeated = mixed.loc[mixed.index.repeat(mixed.f)].reset_index()
    assert statistic(mixed, weights="w", freq_weights="f") == pytest.approx(statistic(repeated, weights=7 * repeated.w))


def test_vuong_is_not_for_nested_or_equal_models(mixed):
    with pytest.warns(cr.FitWarning, match="lrtest"):
        cr.vuong(fit(mixed, excess="zero"), fit(mixed))
    with pytest.raises(cr.ModelError, match="same probability"):
        cr.vuong(fit(mixed), fit(mixed))
