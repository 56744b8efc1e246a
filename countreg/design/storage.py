"""A plan as JSON. Old files must stay readable, so a change of meaning needs a new version number."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from countreg._errors import DataError, FormulaError, ModelError
from countreg._limits import MAX_COEFFICIENTS
from countreg.design.expression import Expression, references
from countreg.design.factors import Coding, Factor
from countreg.design.formula import check_response_names
from countreg.design.plan import Part, Plan, Term
from countreg.design.rows import mean_part
from countreg.design.safety import check_expression

_VERSION = 1
_CODINGS = {"reduced": False, "full": True}


def dump(plan: Plan) -> dict[str, Any]:
    """Write a plan, or raise if it could not be read back."""
    saved = {
        "version": _VERSION,
        "responses": [_dump_factor(response) for response in plan.responses],
        "factors": [_dump_factor(factor) for factor in plan.factors],
        "parts": [_dump_part(key, part) for key, part in plan.parts.items()],
        "variables": [
            [name, None if levels is None else _dump_levels(levels)] for name, levels in plan.variables.items()
        ],
        "orders": {name: _dump_levels(levels) for name, levels in plan.orders.items()},
        "exposure": plan.exposure,
        "offsets": list(plan.offsets),
    }
    if plan.inputs is not None:
        saved["inputs"] = {key: [list(column) for column in columns] for key, columns in plan.inputs.items()}
    return saved


def _dump_levels(levels: tuple[Any, ...]) -> list[Any]:
    if any(isinstance(level, float) and not math.isfinite(level) for level in levels):
        raise DataError("A factor with an infinite level cannot be saved. Give that level a name.")
    return list(levels)


def _dump_factor(factor: Factor) -> dict[str, Any]:
    check_expression(factor.name, factor.expression.source, factor.expression.objects)
    saved: dict[str, Any] = {"name": factor.name, "code": factor.expression.source}
    if factor.levels is None:
        return {**saved, "width": factor.width}
    saved["levels"] = _dump_levels(factor.levels)
    for key, full in _CODINGS.items():
        if full in factor.codings:
            cells = factor.codings[full].matrix.tocoo()
            saved[key] = {
                "suffixes": list(factor.codings[full].suffixes),
                "rows": cells.row.tolist(),
                "columns": cells.col.tolist(),
                "values": cells.data.tolist(),
            }
    return saved


def _dump_part(key: str, part: Part) -> dict[str, Any]:
    terms = [{"name": t.name, "blocks": [[list(use) for use in block] for block in t.blocks]} for t in part.terms]
    return {
        "key": key,
        "formula": part.formula,
        "terms": terms,
        "offsets": list(part.offsets),
        "response": part.response,
    }


def load(saved: Any, functions: Mapping[str, Any]) -> Plan:
    """Read a plan, trusting nothing in it."""
    try:
        version = _typed(saved["version"], int)
        if version > _VERSION:
            raise DataError(f"The saved design has version {version}. Upgrade countreg to read it.")
        _require(version == _VERSION, "unknown version")
        return _load_plan(saved, functions)
    except (DataError, FormulaError, ModelError):
        raise
    except (LookupError, TypeError, ValueError, OverflowError) as error:
        raise DataError(f"The saved design is damaged, or was not written by countreg: {error!r}.") from error


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise ValueError(problem)


def _typed(value: Any, *types: type) -> Any:
    _require(type(value) in types, f"found {type(value).__name__} in place of {types[0].__name__}")
    return value


def _each(values: Any, *types: type) -> tuple[Any, ...]:
    return tuple(_typed(value, *types) for value in _typed(values, list))


def _load_levels(saved: Any) -> tuple[Any, ...]:
    levels = _each(saved, str, int, float, bool)
    _require(0 < len(set(levels)) == len(levels), "levels are missing or repeated")
    _require(all(math.isfinite(level) for level in levels if not isinstance(level, str)), "a level is not finite")
    return levels


def _load_plan(saved: Any, functions: Mapping[str, Any]) -> Plan:
    responses = tuple(_load_factor(factor, functions) for factor in _each(saved["responses"], dict))
    check_response_names([response.name for response in responses])
    d = len(responses)
    factors = tuple(_load_factor(factor, functions) for factor in _each(saved["factors"], dict))
    parts = {_typed(part["key"], str): _load_part(part, factors, d) for part in _each(saved["parts"], dict)}
    variables = {
        _typed(name, str): None if levels is None else _load_levels(levels)
        for name, levels in _each(saved["variables"], list)
    }
    offsets = _each(saved["offsets"], str, type(None))
    _require(len(offsets) == d and all(mean_part(j) in parts for j in range(d)), "a response has no mean")
    _require(all(f.expression.choices <= {d} for f in factors + responses), "c() does not match the responses")
    _require(set(variables) == {name for f in factors for name in f.expression.columns}, "the variables do not match")
    inputs = None
    if "inputs" in saved:
        inputs = {
            key: tuple((_typed(label, str), _typed(name, str, type(None))) for label, name in _each(columns, list))
            for key, columns in _typed(saved["inputs"], dict).items()
        }
        _require(set(inputs) <= set(parts), "an input belongs to no part")
    orders = {name: _load_levels(levels) for name, levels in _typed(saved["orders"], dict).items()}
    exposure = _typed(saved["exposure"], str, type(None))
    return Plan(responses, factors, parts, variables, exposure, offsets, orders, inputs)


def _load_factor(saved: dict[str, Any], functions: Mapping[str, Any]) -> Factor:
    name, source = _typed(saved["name"], str), _typed(saved["code"], str)
    check_expression(name, source, functions)
    expression = Expression(source, {key: functions[key] for key in references(Expression(source).tree(), "F")})
    if "levels" not in saved:
        _require(0 < _typed(saved["width"], int) <= MAX_COEFFICIENTS, "a width is out of range")
        return Factor(name, expression, saved["width"])
    levels = _load_levels(saved["levels"])
    _require(len(levels) <= MAX_COEFFICIENTS + 1, "too many levels")
    codings = {full: _load_coding(saved[key], len(levels)) for key, full in _CODINGS.items() if key in saved}
    return Factor(name, expression, levels=levels, codings=codings)


def _load_coding(saved: Any, levels: int) -> Coding:
    suffixes = _each(saved["suffixes"], str)
    rows, columns = (np.array(_each(saved[key], int), dtype=np.int64) for key in ("rows", "columns"))
    values = np.array(_each(saved["values"], float, int), dtype=np.float64)
    _require(bool(np.isfinite(values).all()), "a contrast is not finite")
    return Coding(suffixes, sparse.coo_array((values, (rows, columns)), shape=(levels, len(suffixes))).tocsr())


def _load_part(saved: dict[str, Any], factors: tuple[Factor, ...], responses: int) -> Part:
    terms = []
    for term in _each(saved["terms"], dict):
        blocks = tuple(
            tuple((_typed(i, int), _typed(full, bool)) for i, full in _each(block, list))
            for block in _each(term["blocks"], list)
        )
        terms.append(Term(_typed(term["name"], str), blocks))
    part = Part(
        _typed(saved["formula"], str), tuple(terms), _each(saved["offsets"], int), _typed(saved["response"], int)
    )
    _require(0 <= part.response < responses, "a part belongs to no response")
    uses = [use for block in part.blocks for use in block]
    _require(all(0 <= i < len(factors) for i in (*part.offsets, *(i for i, _ in uses))), "a factor is missing")
    _require(all(factors[i].levels is None or full in factors[i].codings for i, full in uses), "a coding is missing")
    _require(all(factors[i].levels is None and factors[i].width == 1 for i in part.offsets), "an offset is no number")
    return part
