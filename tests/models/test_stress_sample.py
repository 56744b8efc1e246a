"""A quick sample of the problems of benchmarks/stress.py."""

import importlib.util
from pathlib import Path

import pytest

spec = importlib.util.spec_from_file_location(
    "hard_problems", Path(__file__).parents[2] / "benchmarks/hard_problems.py"
)
hard_problems = importlib.util.module_from_spec(spec)
spec.loader.exec_module(hard_problems)

MOST_ROWS = 300


@pytest.mark.parametrize("model", hard_problems.MODELS)
def test_default_fits_reach_the_best_of_other_starts(model):
    seeds = range(hard_problems.MODELS.index(model), 2000, len(hard_problems.MODELS))
    small = (problem for problem in map(hard_problems.make_problem, seeds) if problem.model.nobs <= MOST_ROWS)
    for problem in (next(small), next(small)):
        assert hard_problems.judge(problem, *hard_problems.best_rival(problem))[0] == "best", problem.label


def test_a_limit_that_is_neared_very_slowly_is_reached():
    """Frank's θ runs to perfect dependence, and the log-likelihood gains only as 1/θ."""
    res = hard_problems.fit(hard_problems.make_problem(1424).model)
    assert res.converged
    assert "dependence:Intercept" in res.boundary
