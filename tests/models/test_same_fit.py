"""Different ways to say the same thing give the same fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.simulated import assert_same_fit, paired_counts

import countreg as cr

FORMULA = "y1 + y2 ~ x"
OPTIONS = {cr.DIBP: {"jmax": 0}, cr.MMINB: {}, cr.BivariateZIGP: {}, cr.BivariateCMP: {}}


@pytest.fixture(params=OPTIONS)
def fit(request):
    def fit(data, formula=FORMULA, **options):
        return request.param.from_formula(formula, data, **OPTIONS[request.param], **options).fit()

    return fit


one_model = pytest.mark.parametrize("fit", [cr.DIBP], indirect=True)


def test_frequency_weights_repeat_rows(fit, paired):
    weighted, expanded = fit(paired, freq_weights="k"), fit(paired.loc[paired.index.repeat(paired.k)])
    assert_same_fit(weighted, expanded)
    assert_allclose([weighted.nobs, weighted.bic], [expanded.nobs, expanded.bic], rtol=1e-10)
    assert_allclose(weighted.natural_params(), expanded.natural_params(), atol=1e-6)


def test_weights_multiply_the_log_likelihood(fit, paired):
    tiny, repeated = fit(paired, weights=paired.k * 1e-8), fit(paired, freq_weights="k")
    assert tiny.nobs == len(paired)
    assert_allclose([tiny.params, tiny.bse / 1e4], [repeated.params, repeated.bse], atol=1e-6)
    assert tiny.llf * 1e8 == pytest.approx(repeated.llf, rel=1e-10)


@one_model
def test_ways_to_leave_rows_out(fit, paired):
    keep = paired.g != "c"
    expected = fit(paired[keep], shared="~ z")
    wild = paired.assign(y1=paired.y1.where(keep, 10**6), x=paired.x.where(keep, 1e4))
    for options in ({"weights": keep * 1.0}, {"freq_weights": keep * 1}, {"subset": keep}, {"subset": "g != 'c'"}):
        assert_same_fit(fit(wild, shared="~ z", **options), expected)
    holes = paired.assign(z=paired.z.where(keep))
    dropped = fit(holes, shared="~ z")
    assert_same_fit(dropped, expected)
    assert dropped.latent().index.equals(paired.index[keep])
    with pytest.raises(cr.DataError, match="z"):
        fit(holes, shared="~ z", missing="raise")


@one_model
def test_types_and_index_do_not_matter(fit, paired):
    odd = paired.astype({"y1": "Int8", "y2": "float32", "x": "Float64", "g": "category"}).sample(frac=1, random_state=0)
    odd = odd.set_index(["k", "t"]).rename(columns={"x": "größe in m"})
    before = odd.copy()
    assert_same_fit(fit(odd, "y1 + y2 ~ `größe in m` + g"), fit(paired, "y1 + y2 ~ x + g"))
    pd.testing.assert_frame_equal(odd, before)


def test_the_order_of_the_responses_does_not_matter(fit, paired):
    result, expected = fit(paired, "y2 + y1 ~ x"), fit(paired)
    assert_allclose(result.params[expected.params.index], expected.params, atol=1e-6)
    assert_allclose(result.bse[expected.params.index], expected.bse, atol=1e-6)


@pytest.mark.parametrize(
    ("fit", "where"),
    [(cr.DIBP, "dependence"), (cr.MMINB, "formula"), (cr.BivariateZIGP, "shared"), (cr.DIBP, "inflation")],
    indirect=["fit"],
)
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 2020)])
def test_a_covariates_units_do_not_matter(fit, paired, where, scale, shift):
    options = {where: ("y1 + y2" if where == "formula" else "") + " ~ z + I(z**2)"}
    result, expected = fit(paired.assign(z=paired.z * scale + shift), **options), fit(paired, **options)
    assert result.converged
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert result.boundary == expected.boundary
    for found, wanted in ((result.params, expected.params), (result.bse, expected.bse)):
        assert_allclose(found.filter(like="**") * scale**2, wanted.filter(like="**"), atol=1e-6)
    assert_allclose(result.natural_params()["std_err"], expected.natural_params()["std_err"], atol=1e-6)


@pytest.mark.parametrize("terms", ["g + z + I(z**2)", "0 + g + z + I(z**2)"])
@pytest.mark.parametrize("where", ["formula", "shared"])
def test_a_year_and_its_square_beside_a_wide_factor(where, terms):
    data = paired_counts(2000).assign(g=np.arange(2000) % 60).astype({"g": "category"})
    own = "0" if terms.startswith("0") else "1"
    options = (
        {"formula": f"y1 + y2 ~ {terms}"} if where == "formula" else {"formula": f"y1 + y2 ~ {own}", "shared": terms}
    )
    result, expected = (
        cr.BivariatePoisson.from_formula(data=data.assign(z=data.z + shift), **options).fit() for shift in (2020, 0)
    )
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(result.params.filter(like="**"), expected.params.filter(like="**"), atol=1e-6)
    assert_allclose(result.bse.filter(like="**"), expected.bse.filter(like="**"), atol=1e-6)


def test_arrays_equal_formulas(paired):
    ones = np.ones(len(paired))
    x, z = np.column_stack([ones, paired.x]), np.column_stack([ones, paired.z])
    counts, rows = paired[["y1", "y2"]].to_numpy(), {"weights": paired.k.to_numpy(), "exposure": paired.t.to_numpy()}
    assert_same_fit(
        cr.DIBP(counts, [x, z], exog_shared=x[:, 1:] ** 2, exog_inflation=z, exog_dependence=x, jmax=0, **rows).fit(),
        cr.DIBP.from_formula(
            ["y1 ~ x", "y2 ~ z"], paired, shared="~ I(x**2)", inflation="~ z", dependence="~ x", jmax=0, **rows
        ).fit(),
    )
    options = {"zeros": "separate", "dependence": None}
    assert_same_fit(
        cr.BivariateZIGP(counts, exog_dispersion=[z, None], inflation=["~ 1", None], **options).fit(),
        cr.BivariateZIGP.from_formula(
            "y1 + y2 ~ 1", paired, dispersion=["~ z", "~ 1"], inflation=["~ 1", None], **options
        ).fit(),
    )


def test_exposure_scales_the_shock_too_and_an_offset_does_not(paired):
    def fit(formula=FORMULA, **options):
        return cr.BivariatePoisson.from_formula(formula, paired, **options).fit()

    with_offsets = "y1 + y2 ~ x + offset(log(t))"
    assert_same_fit(fit(offset=np.log(paired.t)), fit(with_offsets))
    assert_same_fit(fit(exposure="t"), fit(with_offsets, dependence="~ offset(log(t))"))
    doubled = fit(exposure=np.full(len(paired), 2.0)).params - fit().params
    assert_allclose(doubled, -np.log(2) * doubled.index.str.endswith("Intercept"), atol=1e-6)


def test_shared_terms_are_one_regression_on_the_stacked_counts(paired):
    options = {"shared": "~ c(x, z) + g", "common_intercept": True, "dependence": None}
    result = cr.BivariatePoisson.from_formula("y1 + y2 ~ 1", paired, **options).fit()
    stacked = pd.concat([paired, paired.assign(y1=paired.y2, x=paired.z)])
    expected = cr.JointCountModel.from_formula("y1 ~ x + g", stacked).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-8)
    assert_allclose(np.sort(result.params), np.sort(expected.params), atol=1e-6)
    assert_allclose(np.sort(result.bse), np.sort(expected.bse), atol=1e-6)


@pytest.mark.parametrize(
    ("model", "own", "general"),
    [
        (cr.BivariateCMP, {"dispersion": None}, {"joint": "shock"}),
        (cr.DIBP, {"inflation": None}, {"joint": "shock"}),
        (cr.MultivariateZOIP, {"points": 1}, {"joint": "shock", "excess": "diagonal", "jmax": 0}),
        (cr.BivariateZIGP, {"dispersion": None, "dependence": None}, {"joint": None, "excess": "zero"}),
        (
            cr.MMINB,
            {"copula": "frank", "mean": "component"},
            {"margins": "negbin", "copula": "frank", "zeros": "joint"},
        ),
        (cr.MMINB, {"points": [], "dispersion": ["~ 1", None]}, {"margins": ["negbin", "poisson"]}),
    ],
)
def test_named_models_are_choices_of_the_general_one(paired, model, own, general):
    assert_same_fit(
        model.from_formula(FORMULA, paired, **own).fit(),
        cr.JointCountModel.from_formula(FORMULA, paired, **general).fit(),
    )
