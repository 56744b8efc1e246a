"""Time 1,000 bootstrap replicates of the health DIBP regression against 500 pairs of statsmodels Poisson fits."""

import time
from functools import partial

import statsmodels.formula.api as smf

import countreg as cr

TERMS = "sex + age + income"


def report(label, work):
    wall, cpu = time.perf_counter(), time.process_time()
    result = work()
    print(f"| {label} | {time.perf_counter() - wall:.1f} s | {time.process_time() - cpu:.1f} s |", flush=True)
    return result


def poisson_pairs(data):
    return [smf.poisson(f"{y} ~ {TERMS}", data).fit(disp=0).bse for _ in range(500) for y in ("doctorco", "prescrib")]


if __name__ == "__main__":
    health = cr.datasets.load("health")
    res = cr.DIBP.from_formula(f"doctorco + prescrib ~ {TERMS}", health, jmax=0).fit()
    print("| Work | Elapsed | CPU |\n| --- | --- | --- |")
    report("500 pairs of `smf.poisson` fits", partial(poisson_pairs, health))
    for kind, n_jobs in (("parametric", 1), ("parametric", 2), ("pairs", 1)):
        found = report(f"1,000 {kind} replicates, `n_jobs={n_jobs}`", partial(res.bootstrap, 1000, kind, n_jobs=n_jobs))
        assert not found.n_failed
    report("the natural parameters of the last", found.natural_params)
