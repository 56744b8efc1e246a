"""Making an expression a function of one row, by writing into it all that it learns from the other rows.

``center(x)`` gets its mean, ``bs(x, df=4)`` its knots, and ``x.max()`` becomes a number. Rows can then be collapsed,
split into chunks or replaced by new ones. What still depends on other rows, such as a rank or a lag, is refused.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countreg._errors import FormulaError
from countreg.design.columns import Column
from countreg.design.expression import Expression, called, is_elementwise, literal, references
from countreg.design.factors import compute, evaluating
from countreg.design.table import Table
from countreg.design.transforms import LEARN, repeated_rows

_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Compare)
_PROBE_ROWS = 10_000


def freeze(name: str, expression: Expression, chunks: Iterable[Table]) -> Expression:
    """The expression with its constants written out."""
    if expression.is_bare:
        return expression
    freezer = _Freezer(name, expression, chunks)
    with evaluating(name, expression):
        frozen = Expression.of(freezer.visit(expression.tree()), expression.objects)
    if freezer.needs_probe:
        for chunk in chunks:
            for response in responses_of(frozen):
                _probe(name, frozen, chunk, response)
    return frozen


def constant(name: str, expression: Expression, chunks: Iterable[Table]) -> Any:
    """The value of an option, such as a list of levels, which may be computed from whole columns."""
    with evaluating(name, expression):
        return expression.evaluate(_whole_columns(expression, chunks))


def responses_of(expression: Expression) -> range:
    """The responses for which an expression has different values."""
    return range(max(expression.choices, default=1))


def _whole_columns(expression: Expression, chunks: Iterable[Table]) -> dict[str, Column]:
    """The columns that an expression uses, over all chunks, with rows repeated by their frequency."""
    pieces: dict[str, list[Column]] = {name: [] for name in expression.columns}
    for chunk in chunks if pieces else ():
        rows = slice(None) if chunk.freq_weights is None else repeated_rows(chunk.freq_weights)
        for name, columns in pieces.items():
            columns.append(chunk.columns[name][rows])
    return {
        name: (pd.api.types.union_categoricals if isinstance(columns[0], pd.Categorical) else np.concatenate)(columns)
        for name, columns in pieces.items()
    }


class _Freezer(ast.NodeTransformer):
    def __init__(self, name: str, expression: Expression, chunks: Iterable[Table]) -> None:
        self.needs_probe = False
        self._name = name
        self._objects = expression.objects
        self._chunks = chunks

    def _expression(self, node: ast.expr) -> Expression:
        return Expression.of(node, self._objects)

    def visit(self, node: Any) -> Any:
        if not isinstance(node, ast.expr) or isinstance(node, ast.Slice):
            return self.generic_visit(node)
        if called(node) == "Q" or isinstance(node, ast.Constant):
            return node
        if isinstance(node, ast.Call) and called(node) in LEARN:
            return self._learn(node)
        if not references(node, "Q") and not self._expression(node).choices:
            return self._fold(node)
        if isinstance(node, _OPERATORS):
            return self.generic_visit(node)
        self._visit_inputs(node)
        if is_elementwise(node) or called(node) == "c":
            return node
        self.needs_probe = True
        return self._fold_summary(node)

    def _visit_inputs(self, node: ast.expr) -> None:
        """Visit what goes into a call or a chain such as ``x.str.lower``, but not the links of the chain."""
        if isinstance(node, ast.Call):
            node.args = [self.visit(argument) for argument in node.args]
            node.keywords = [self.visit(keyword) for keyword in node.keywords]
            node = node.func
        elif not isinstance(node, ast.Attribute | ast.Subscript):
            self.generic_visit(node)
        while isinstance(node, ast.Attribute | ast.Subscript):
            if not isinstance(node.value, ast.Attribute | ast.Subscript) and references(node.value, "Q"):
                node.value = self.visit(node.value)
                return
            node = node.value

    def _fold(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Tuple) and any(isinstance(item, ast.Slice) for item in node.elts):
            return node
        value = self._expression(node).evaluate({})
        self.needs_probe |= not np.isscalar(value)
        return literal(value) or node

    def _fold_summary(self, node: ast.expr) -> ast.expr:
        """Write out the value if it sums up the rows, as a mean or some quantiles do."""
        expression = self._expression(node)
        if expression.choices:
            return node
        with evaluating(self._name, expression, next(iter(self._chunks))):
            columns = _whole_columns(expression, self._chunks)
            value = expression.evaluate(columns)
        if isinstance(value, np.ndarray | list) and columns and np.shape(value)[:1] == (len(columns.popitem()[1]),):
            return node
        return literal(value) or node

    def _learn(self, node: ast.Call) -> ast.expr:
        transform = called(node) or ""
        count = len(node.args) if transform == "te" else 1
        if not node.args:
            raise FormulaError(f"{self._name!r}: {transform}() needs a column as its first argument.")
        data = [self.visit(argument) for argument in node.args[:count]]
        args = [self._option(argument) for argument in node.args[count:]]
        options = {str(keyword.arg): self._option(keyword.value) for keyword in node.keywords}
        learned = LEARN[transform](self._batches([self._expression(argument) for argument in data]), *args, **options)
        keywords = []
        for key, value in learned.items():
            keywords.append(ast.keyword(key, ast.parse(repr(np.asarray(value).tolist()), mode="eval").body))
        return ast.Call(node.func, data, keywords)

    def _option(self, node: ast.expr) -> Any:
        return constant(self._name, self._expression(node), self._chunks)

    def _batches(self, arguments: list[Expression]) -> Iterator[tuple[list[np.ndarray], np.ndarray | None]]:
        for chunk in self._chunks:
            for response in max(map(responses_of, arguments), key=len):
                columns = [compute(self._name, argument, chunk, response) for argument in arguments]
                labels = [argument.bare_column(response) or self._name for argument in arguments]
                yield list(map(chunk.finite, columns, labels)), chunk.freq_weights


def _probe(name: str, expression: Expression, chunk: Table, response: int) -> None:
    """Refuse an expression whose value for a row changes with the rows around it."""
    chunk = replace(chunk, columns={used: chunk.columns[used] for used in expression.columns})
    refusal = FormulaError(
        f"{name!r} depends on the order or the number of the rows, so it has no value for a row on its own. "
        "Add it to the data as a column."
    )
    if not expression.columns:
        raise refusal
    whole, n = compute(name, expression, chunk, response), len(chunk)
    shuffled = np.random.default_rng(0).integers(n, size=min(n + 1, _PROBE_ROWS))
    for rows in (shuffled, shuffled[:1], np.array([n - 1, n - 1]), np.arange(min(n // 2 + 1, _PROBE_ROWS))):
        try:
            part = compute(name, expression, chunk.take(rows), response)
        except FormulaError as error:
            raise refusal from error
        if not _same(np.asarray(part), np.asarray(whole[rows])):
            raise refusal


def _same(left: np.ndarray, right: np.ndarray) -> bool:
    if left.shape != right.shape:
        return False
    if left.dtype.kind == right.dtype.kind == "f":
        scale = np.abs(right[np.isfinite(right)]).max(initial=0)
        return np.allclose(left, right, rtol=1e-12, atol=1e-12 * scale, equal_nan=True)
    return bool(((left == right) | (pd.isna(left) & pd.isna(right))).all())
