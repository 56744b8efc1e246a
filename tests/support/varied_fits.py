"""A small fit with covariates for every margin, joint and excess."""

from functools import cache

import numpy as np
import pandas as pd

import countreg as cr

TWO = "a + b ~ g"
FAMILIES = {
    "poisson-shock": (cr.BivariatePoisson, TWO, {"dependence": "~ g"}),
    "independent": (cr.BivariatePoisson, TWO, {"dependence": None}),
    "discrete-diagonal": (cr.DIBP, TWO, {"jmax": 2}),
    "poisson-diagonal": (cr.DIBP, TWO, {"diagonal": "poisson"}),
    "geometric-diagonal": (cr.DIBP, TWO, {"diagonal": "geometric"}),
    "zero-one": (cr.MultivariateZOIP, TWO, {}),
    "cmp-shock": (cr.BivariateCMP, TWO, {}),
    "sarmanov-joint-zeros": (cr.BivariateZIGP, TWO, {}),
    "sarmanov-separate-zeros": (cr.BivariateZIGP, TWO, {"zeros": "separate"}),
    "gaussian-overall": (cr.MMINB, TWO, {"points": [(0, 0), (7, 7)]}),
    "frank-zip": (cr.JointCountModel, TWO, {"margins": ["zip", "zinb"], "joint": "frank"}),
    "clayton-separate": (cr.JointCountModel, TWO, {"margins": "negbin1", "joint": "clayton", "excess": "separate"}),
    "gumbel-diagonal": (cr.JointCountModel, TWO, {"joint": "gumbel", "excess": "diagonal", "diagonal": "poisson"}),
    "dixon-coles": (cr.JointCountModel, TWO, {"joint": "dixon-coles"}),
    "one-response": (cr.JointCountModel, "a ~ g", {"margins": "zinb"}),
    "three-shock": (cr.BivariatePoisson, "a + b + third ~ g", {}),
    "three-ar1": (cr.JointCountModel, "a + b + third ~ g", {"correlation": "ar1"}),
}


def frame(rows=300, seed=3):
    """Correlated, overdispersed counts with extra mass at zero and at seven, on an index of labels."""
    rng = np.random.default_rng(seed)
    g = rng.choice(["u", "v"], rows)
    frailty = rng.gamma(4, 0.25, rows)
    counts = rng.poisson(np.outer(frailty * np.where(g == "u", 1, 1.5), [1.2, 0.9, 0.5]))
    counts += rng.poisson(0.3, (rows, 1))
    kind = rng.random(rows)
    counts[kind < 0.2], counts[kind > 0.98, :2] = 0, 7
    data = pd.DataFrame(counts, columns=["a", "b", "third"], index=[f"row{i}" for i in range(rows)])
    return data.assign(g=g, x=rng.normal(size=rows), time=rng.uniform(0.5, 2, rows), times=rng.integers(1, 4, rows))


@cache
def fitted(name):
    """Shared between tests, which must not change it."""
    model, formula, options = FAMILIES[name]
    return model.from_formula(formula, frame(), **options).fit()
