"""Fit a bivariate Poisson regression to Parquet files on two workers whose memory is smaller than the design.

    python benchmarks/dask_scale.py [--rows 20000000] [--memory 800MB]

The files and whatever the workers spill go to a temporary folder: about 6 GB at the default size.
"""

import argparse
import logging
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

import countreg as cr

WORKERS = 2
PARTITION_ROWS = 250_000
COVARIATES = [f"x{i}" for i in range(10)]
FIRST, SECOND, LOG_SHOCK = np.linspace(0.2, -0.1, 11), np.linspace(-0.1, 0.15, 11), -1.0
FORMULA = f"y1 + y2 ~ {' + '.join(COVARIATES)}"


def write_partition(folder, number):
    rng = np.random.default_rng(number)
    x = rng.normal(size=(PARTITION_ROWS, len(COVARIATES)))
    shock = rng.poisson(np.exp(LOG_SHOCK), PARTITION_ROWS)
    y1, y2 = (rng.poisson(np.exp(beta[0] + x @ beta[1:])) + shock for beta in (FIRST, SECOND))
    frame = pd.DataFrame(x, columns=COVARIATES).assign(y1=y1, y2=y2)
    frame.to_parquet(folder / f"{number:05}.parquet", use_dictionary=False)


@contextmanager
def timed(client, label, times=1):
    """Print the wall time and the workers' processor time, which suffers less from other jobs on the machine."""
    before, start = sum(client.run(time.process_time).values()), time.perf_counter()
    yield
    wall, cpu = time.perf_counter() - start, sum(client.run(time.process_time).values()) - before
    print(f"{label:<44}{wall / times:8.2f} s wall{cpu / times:8.2f} s worker CPU", flush=True)


def time_pass(client, label, model, params):
    with timed(client, label, times=3):
        for _ in range(3):
            model.hessian(params)


def run(client, folder):
    frame = dd.read_parquet(folder)
    with timed(client, "read, build and check the design"):
        model = cr.BivariatePoisson.from_formula(FORMULA, frame)
    with timed(client, "fit, with standard errors"):
        res = model.fit()
    worst = np.abs((res.params - [*FIRST, *SECOND, LOG_SHOCK]) / res.bse).max()
    print(f"{res.mle_retvals['iterations']} iterations; the worst estimate is {worst:.1f} SEs from the truth")
    if not (res.converged and worst < 4.5):
        raise SystemExit("The fit is wrong.")
    time_pass(client, f"one pass over {res.nobs:,} rows", model, res.params)
    spilled = sum(client.run(lambda dask_worker: dask_worker.data.spilled_total.disk).values())
    print(f"{spilled / 1e9:.2f} GB are on the workers' disks")
    params = res.params
    del model, res
    for label, part in [
        ("one pass over 4 partitions in memory", frame.partitions[:4]),
        (
            f"one pass over {frame.npartitions} partitions of 20 rows",
            frame.map_partitions(lambda rows: rows[:20].copy()),
        ),
    ]:
        time_pass(client, label, cr.BivariatePoisson.from_formula(FORMULA, part), params)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--memory", default="800MB", help="the limit of each worker")
    options = parser.parse_args()
    partitions = max(options.rows // PARTITION_ROWS, 4)
    design = 8 * len(FIRST) * partitions * PARTITION_ROWS
    print(
        f"design matrix {design / 1e9:.2f} GB; all workers' memory {WORKERS * parse_bytes(options.memory) / 1e9:.2f} GB"
    )
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, "rows")
        folder.mkdir()
        for number in range(partitions):
            write_partition(folder, number)
        cluster = LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=options.memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=temporary,
            silence_logs=logging.WARNING,
        )
        with cluster, Client(cluster) as client:
            workers = set(client.nthreads())
            run(client, folder)
            print(f"{len(workers - set(client.nthreads()))} workers were lost")


if __name__ == "__main__":
    main()
