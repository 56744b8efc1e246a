"""From the user's formulas or arrays to the sample that a model is fitted to."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import patsy

from countreg._errors import DataError
from countreg._messages import warn_caller
from countreg.design.arrays import plan_arrays
from countreg.design.blueprint import Blueprint
from countreg.design.chunks import Chunks
from countreg.design.collapse import collapse
from countreg.design.formula import response_names
from countreg.design.learning import learn
from countreg.design.plan import Plan
from countreg.design.sample import Sample
from countreg.design.selection import EXPOSURE, column_for, offset_columns, select, subset_rows, why_empty
from countreg.design.source import Source
from countreg.design.specification import DesignSpec, specify
from countreg.design.table import Table


def from_formula(
    formula: str | Sequence[str],
    data: Any,
    *,
    parts: Mapping[str, str],
    shared: str | None = None,
    common_intercept: bool = False,
    weights: Any = None,
    freq_weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    subset: Any = None,
    missing: str = "drop",
    env: patsy.EvalEnvironment,
) -> Sample:
    """Make a sample from formulas and a data frame.

    Parameters
    ----------
    formula : str or list of str
        The responses and the terms of their means.
    data : DataFrame or dict
    parts : mapping of str to str
        The right-hand side of each further matrix, by its key.
    shared : str, optional
        Terms with one coefficient in all means.
    common_intercept : bool
        Whether the means' intercepts are one shared column.
    weights, freq_weights, exposure, offset : str or array_like, optional
        A column's name or its values; ``offset`` may have one per response.
    subset : array_like or str, optional
        A boolean mask, index labels or a query.
    missing : {"drop", "raise"}
    env : patsy.EvalEnvironment
        Where names that are no columns are looked up.
    """
    responses = response_names(formula)
    source = Source(data)
    spec = specify(
        formula,
        source,
        env.namespace,
        parts=parts,
        shared=shared,
        common_intercept=common_intercept,
        exposure=column_for(source, exposure, EXPOSURE),
        offsets=offset_columns(source, offset, responses),
        weights=[name for name in (weights, freq_weights) if isinstance(name, str)],
    )
    rows = subset_rows(source, subset, env.namespace)
    selected = select(source, spec.columns(), weights=weights, freq_weights=freq_weights, rows=rows, missing=missing)
    return _sample(spec, source, *selected)


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    parts: Mapping[str, Any],
    shared: Any = None,
    common_intercept: bool = False,
    weights: Any = None,
    freq_weights: Any = None,
    exposure: Any = None,
    offset: Any = None,
    subset: Any = None,
    missing: str = "drop",
) -> Sample:
    """Make a sample from arrays. No intercept is added to a matrix; None stands for an intercept alone.

    Parameters
    ----------
    endog : array_like, shape (rows,) or (rows, responses)
    exog, shared : array_like, list of array_like or None
        One matrix for all means, or one per response.
    parts : mapping of str to array_like or None
        Each further matrix, by its key.
    common_intercept, weights, freq_weights, exposure, offset, subset, missing
        As in `from_formula`.
    """
    plan, source = plan_arrays(
        endog,
        exog,
        parts=parts,
        shared=shared,
        common_intercept=common_intercept,
        exposure=exposure,
        offset=offset,
        others={"weights": weights, "freq_weights": freq_weights},
    )
    rows = subset_rows(source, subset, {})
    names = dict.fromkeys([*source.names, *plan.columns(counts=True)])
    selected = select(source, names, weights=weights, freq_weights=freq_weights, rows=rows, missing=missing)
    return _sample(plan, source, *selected)


def _sample(design: DesignSpec | Plan, source: Source, kept: Table, n_missing: int) -> Sample:
    if not len(kept):
        raise DataError(why_empty(source, kept.columns, n_missing))
    collapsed = collapse(kept)
    plan = design if isinstance(design, Plan) else learn(design, Chunks([kept]), Chunks([collapsed[0]]))
    sample = Sample(Blueprint(plan), source, kept, collapsed, n_missing, relearn=partial(_sample, design))
    check_differences(sample.blueprint.responses, differences(sample.rows.counts))
    return sample


def differences(counts: np.ndarray) -> np.ndarray:
    """Whether any row tells two responses apart, and on the diagonal whether any tells a response from zero."""
    differ = np.diag([values.any() for values in counts.T])
    for i, j in itertools.combinations(range(len(differ)), 2):
        differ[i, j] = not np.array_equal(counts[:, i], counts[:, j])
    return differ


def check_differences(names: Sequence[str], differ: np.ndarray) -> None:
    """Refuse a response that is always zero, and warn of two that are equal, given their `differences`."""
    for name in itertools.compress(names, ~differ.diagonal()):
        raise DataError(f"The response {name!r} is 0 in every row used, so it has no rate to fit. Leave it out.")
    for i, j in itertools.combinations(range(len(names)), 2):
        if not differ[i, j]:
            warn_caller(f"The responses {names[i]!r} and {names[j]!r} are equal in every row. Is one given twice?")
