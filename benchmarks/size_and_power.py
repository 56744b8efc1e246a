"""Simulate the papers' likelihood ratio tests: their size and the coverage of Wald intervals, or their power.

python benchmarks/size_and_power.py            # 2,000 replicates under each null
python benchmarks/size_and_power.py --power    # 500 under each alternative of the ZOIP and ZIGP papers
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import methodcaller

import numpy as np
import pandas as pd
from scipy import stats

import countreg as cr

LEVEL = 0.05
ZERO = -60.0  # the log of a rate or a weight that is zero
GRID = np.indices((90, 90)).reshape(2, -1).T
INDEPENDENCE, DISPERSION, INFLATION = map(methodcaller, ("test_independence", "test_dispersion", "test_inflation"))


@dataclass
class Truth:
    """A model and its coefficients."""

    model: type
    params: list[float]
    options: dict = field(default_factory=dict)

    def fits(self, rows: int, replicates: int, rng: np.random.Generator) -> Iterator[cr.CountResults]:
        pmf = np.exp(self.model(GRID, **self.options).loglikeobs(self.params))
        assert abs(pmf.sum() - 1) < 1e-8
        for _ in range(replicates):
            times = rng.multinomial(rows, pmf / pmf.sum())
            yield self.model(GRID[times > 0], freq_weights=times[times > 0], **self.options).fit(n_jobs=1)


def log(value: float) -> float:
    return math.log(value) if value else ZERO


def zoip(ones: float, shock: float) -> Truth:
    weights = [0.3, 0.2, 0.2, ones]
    return Truth(cr.MultivariateZOIP, [log(2), log(3), log(shock), *(log(w / (1 - sum(weights))) for w in weights)])


def zigp(weights: list[float], dependence: float, alphas: tuple[float, float] = (0.3, 0.4), **options: object) -> Truth:
    means = [log(theta / (1 - alpha * theta)) for theta, alpha in zip((1, 0.6), alphas, strict=True)]
    return Truth(cr.BivariateZIGP, [*means, dependence, *alphas, *(log(w / (1 - w)) for w in weights)], options)


def second_zeros(weight: float) -> Truth:
    return zigp([weight], -2, zeros="separate", inflation=[None, "~ 1"])


def bcmp(shock: float, nu: float) -> Truth:
    return Truth(cr.BivariateCMP, [log(0.52), log(0.68), log(shock), log(nu)])


def ones_point(res: cr.CountResults) -> object:
    return res.test_inflation((1, 1))


NULLS: dict[str, tuple[Truth, Callable]] = {
    "ZOIP, φ3 = 0": (zoip(0, 2), ones_point),
    "ZOIP, λ0 = 0": (zoip(0.1, 0), INDEPENDENCE),
    "ZIGP I, φ = 0": (zigp([0], 2), INFLATION),
    "ZIGP I, λ = 0": (zigp([0.2], 0), INDEPENDENCE),
    "ZIGP I, α1 = α2 = 0": (zigp([0.2], 2, (0, 0)), DISPERSION),
    "ZIGP II, φ2 = 0": (second_zeros(0), INFLATION),
    "ZIGP II, φ1 = φ2 = 0": (zigp([0, 0], -2, zeros="separate"), INFLATION),
    "BCMP, ν = 1": (bcmp(0.27, 1), DISPERSION),
    "BCMP, λ3 = 0": (bcmp(0, 0.44), INDEPENDENCE),
    "ZOIP without a shock, φ0 = φ1 = 0": (
        Truth(cr.MultivariateZOIP, [log(1), log(0.7), ZERO, ZERO], {"points": [(0, 0), (1, 0)], "dependence": None}),
        INFLATION,
    ),
}
# The value under the alternative, and the power that the paper prints for n = 500.
ALTERNATIVES = [
    ("ZOIP, φ3", lambda value: zoip(value, 2), ones_point, {0.01: 0.892, 0.05: 1.0, 0.1: 1.0}),
    ("ZOIP, λ0", lambda value: zoip(0.1, value), INDEPENDENCE, {1: 0.892, 3: 1.0, 5: 1.0}),
    ("ZIGP I, φ", lambda value: zigp([value], 2), INFLATION, {0.01: 0.064, 0.05: 0.194}),
    ("ZIGP I, λ", lambda value: zigp([0.2], value), INDEPENDENCE, {-1: 0.352, 1: 0.346, 2: 0.932}),
    ("ZIGP II, φ2", second_zeros, INFLATION, {0.01: 0.046, 0.05: 0.092, 0.1: 0.134}),
]


def simulate(truth: Truth, test: Callable, rows: int, replicates: int, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Each replicate's verdicts, and the coverage of each interior coefficient where it has an interval."""
    verdicts, covered = [], []
    for res in truth.fits(rows, replicates, np.random.default_rng(seed)):
        found, (low, high) = test(res), res.conf_int(LEVEL).to_numpy().T
        naive = stats.chi2.sf(found.statistic, found.df)
        verdicts.append((found.pvalue <= LEVEL, naive <= LEVEL, not res.converged))
        covered.append(np.where(np.isnan(low), np.nan, (low <= truth.params) & (truth.params <= high)))
    coverage = pd.DataFrame(covered, columns=res.params.index.str.removesuffix(":Intercept")).mean()
    return pd.DataFrame(verdicts, columns=["ours", "naive", "failed"]), coverage[np.array(truth.params) != ZERO]


def show(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(*titles: str) -> None:
    show(*titles)
    show(*["---"] * len(titles))


def size(rows: int, replicates: int, only: str) -> None:
    head("Null", "Size", "Size by the naive χ²", "Lowest coverage", "Highest coverage", "Not converged")
    for seed, (name, (truth, test)) in enumerate(NULLS.items()):
        if only in name:
            verdicts, coverage = simulate(truth, test, rows, replicates, seed)
            ends = [f"{coverage[at]:.1%} `{at}`" for at in (coverage.idxmin(), coverage.idxmax())]
            show(name, f"{verdicts.ours.mean():.2%}", f"{verdicts.naive.mean():.2%}", *ends, verdicts.failed.sum())


def power(rows: int, replicates: int, only: str) -> None:
    head("Parameter", "Value", "Power", "Power by the naive χ²", "In the paper, n = 500")
    for seed, (name, truth_at, test, published) in enumerate(ALTERNATIVES):
        for value, printed in published.items() if only in name else ():
            verdicts, _ = simulate(truth_at(value), test, rows, replicates, seed)
            show(name, value, f"{verdicts.ours.mean():.3f}", f"{verdicts.naive.mean():.3f}", f"{printed:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--power", action="store_true")
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--only", default="", help="the rows whose name contains this")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cr.DataWarning)  # a rare inflation point is absent from some samples
    study, replicates = (power, 500) if arguments.power else (size, 2000)
    study(arguments.rows, arguments.replicates or replicates, arguments.only)
