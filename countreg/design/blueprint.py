"""What a model remembers of its design, and how it reads new data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from countreg._errors import DataError
from countreg.design import storage
from countreg.design.arrays import new_source
from countreg.design.collapse import collapse
from countreg.design.columns import is_time
from countreg.design.levels import encode
from countreg.design.plan import Plan
from countreg.design.sample import Sample
from countreg.design.selection import EXPOSURE, column_for, offset_column, offset_columns, select
from countreg.design.source import Source
from countreg.design.table import Table


class Blueprint:
    """The responses, terms, levels and learned transforms of a model. It holds none of the rows.

    Attributes
    ----------
    responses : tuple of str
    variables : mapping of str to tuple or None
        The covariate columns with their levels; None for a numeric one.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.responses = tuple(response.name for response in plan.responses)
        self.variables = plan.variables

    @cached_property
    def columns(self) -> Mapping[str, tuple[str, ...]]:
        """The names of each part's columns."""
        return {
            key: tuple(name for term in part.terms for name in self.plan.column_names(term))
            for key, part in self.plan.parts.items()
        }

    @cached_property
    def terms(self) -> Mapping[str, Mapping[str, slice]]:
        """The columns of each term of each part."""
        slices: dict[str, dict[str, slice]] = {key: {} for key in self.plan.parts}
        for key, part in self.plan.parts.items():
            stop = 0
            for term in part.terms:
                start, stop = stop, stop + sum(map(self.plan.width, term.blocks))
                slices[key][term.name] = slice(start, stop)
        return slices

    def intercepts(self, part: str) -> list[bool]:
        """Whether each of a part's columns is its intercept."""
        return [term.is_intercept for term in self.plan.parts[part].terms for _ in self.plan.column_names(term)]

    def contrasts(self, part: str) -> dict[str, pd.DataFrame]:
        """For each term that is one factor with levels: the values of its columns, with a row per level."""
        tables = {}
        for term in self.plan.parts[part].terms:
            if len(term.blocks) == 1 and len(term.blocks[0]) == 1:
                i, full = term.blocks[0][0]
                factor = self.plan.factors[i]
                if factor.levels is not None and factor.name == term.name:
                    values = factor.codings[full].matrix.toarray()
                    tables[term.name] = pd.DataFrame(values, list(factor.levels), self.plan.column_names(term))
        return tables

    def build(
        self,
        new: Any,
        *,
        exposure: Any = None,
        offset: Any = None,
        counts: bool = False,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> Sample:
        """Make the numbers for new data. Rows with missing values are dropped, and equal rows collapsed.

        Parameters
        ----------
        new : DataFrame, Series, dict or array_like
            A Series is one row. For a model made from arrays: a matrix, or a dict of them by argument name.
        exposure, offset : str or array_like, optional
            By default the columns that the model was made with. Those it was given as arrays must be given again.
        counts : bool
            Whether to read the responses too.
        weights, freq_weights : str or array_like, optional
        """
        plan = self.plan
        source = Source(new) if plan.inputs is None else new_source(plan, new, counts)
        if exposure is not None:
            plan = replace(plan, exposure=column_for(source, exposure, EXPOSURE))
        if offset is not None:
            plan = replace(plan, offsets=offset_columns(source, offset, self.responses))
        for j, name in enumerate(plan.offsets):
            if name == offset_column(j) and name not in source:
                raise DataError("The model's offset was given as an array. Pass offset= for the new data too.")
        if plan.exposure == EXPOSURE and EXPOSURE not in source:
            raise DataError("The model's exposure was given as an array. Pass exposure= for the new data too.")
        kept, n_missing = select(source, plan.columns(counts), weights=weights, freq_weights=freq_weights)
        distinct, inverse = collapse(kept)
        blueprint = self if plan is self.plan else Blueprint(plan)
        return Sample(blueprint, source, kept, (self._conform(distinct), inverse), n_missing, counts)

    def _conform(self, table: Table) -> Table:
        """Give the columns that expressions use the types they had in the fit."""
        columns = dict(table.columns)
        computed = {name for f in self.plan.factors if not f.expression.is_bare for name in f.expression.columns}
        for name, levels in self.variables.items():
            if name not in computed:
                continue
            if levels is not None:
                order = self.plan.orders.get(name, levels)
                codes = encode(columns[name], order, name, table)
                columns[name] = pd.Categorical.from_codes(
                    codes, pd.Index(order, dtype=object), name in self.plan.orders
                )
            elif not is_time(columns[name]):
                columns[name] = table.numbers(columns[name], name)
        return replace(table, columns=columns)

    def to_json(self) -> dict[str, Any]:
        """The blueprint as dicts, lists, text and finite numbers."""
        return storage.dump(self.plan)

    @classmethod
    def from_json(cls, saved: Any, functions: Mapping[str, Callable[..., Any]] | None = None) -> Blueprint:
        """Read what `to_json` gave, running none of it.

        Parameters
        ----------
        saved : dict
        functions : mapping of str to callable, optional
            The functions in the formulas that are neither transforms nor numpy's elementwise ones, by name.
        """
        return cls(storage.load(saved, functions or {}))
