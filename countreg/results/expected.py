"""How many rows a fit expects in each cell of a table of classes.

A response's classes are given by their ``edges``: the least count of each, from 0 up. The last class has no end.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from countreg._limits import require_grid
from countreg.distributions.sums import SUMMED_OUT, blocks, cells_of
from countreg.families.component import Component
from countreg.families.factors import Factor
from countreg.families.family import Family
from countreg.families.joints import Coupled, Shock
from countreg.families.specification import Specification

Classes = Mapping[int, np.ndarray]  # the edges, by the response's position

_REMEDY = "Choose one or two responses, or lower bins."


def expected_frequencies(family: Family, eta: np.ndarray, weights: np.ndarray, classes: Classes) -> np.ndarray:
    """The weighted sum over the rows of each cell's probability, with an axis per response in ``classes``."""
    table = (_from_margins if len(classes) == 2 else _from_pmf)(family, eta, weights, classes)
    return np.maximum(table, 0)  # the classes are differences, so rounding can leave an empty one just below zero


def _probabilities(family: Family, eta: np.ndarray, responses: list[int], cells: np.ndarray) -> np.ndarray:
    """Of one cell per row, in some of the responses."""
    counts = np.full((len(cells), family.responses), SUMMED_OUT)
    counts[:, responses] = cells
    return np.exp(family.log_pmf(counts, eta))


def _from_pmf(family: Family, eta: np.ndarray, weights: np.ndarray, classes: Classes) -> np.ndarray:
    """Sum the pmf below the last edges. What lies beyond is the rest of a margin."""
    tops = np.array([edges[-1] for edges in classes.values()])
    require_grid(len(weights) * np.prod(tops + 1.0), _REMEDY)
    table = np.zeros(tops + 1)
    high = np.tile(tops - 1, (len(weights), 1))
    for rows, cells in cells_of(np.full_like(high, SUMMED_OUT), high):
        # The total over an axis lands in its last place.
        np.add.at(table, tuple(cells.T), weights[rows] * _probabilities(family, eta[:, rows], list(classes), cells))
    for axis, edges in enumerate(classes.values()):
        along = np.moveaxis(table, axis, 0)
        along[-1] -= along[:-1].sum(axis=0)
        table = np.add.reduceat(table, edges, axis=axis)
    return table


def _from_margins(family: Family, eta: np.ndarray, weights: np.ndarray, classes: Classes) -> np.ndarray:
    """For two responses, at a cost that grows with the largest count and not with its square."""
    top = max(int(edges[-1]) for edges in classes.values())
    shape = [len(edges) for edges in classes.values()]
    require_grid(max(len(weights) * top, math.prod(shape), top * max(shape)), _REMEDY)
    table = np.zeros(shape)
    for rows in blocks(len(weights), max(math.prod(shape), top * max(shape) // 8)):
        regular_weights = weights[rows] * family.excess.probabilities(eta[:, rows])[0]
        table += _regular(family, family.regular(eta[:, rows]), regular_weights, classes)
    return table + _inflated(family, eta, weights, classes) if family.excess.components else table


def _at_least(component: Component, eta: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """P(W >= count) before any separate zeros, of shape (rows, *counts.shape)."""
    rows, size = eta.shape[1], int(counts.max())
    alone = Family(Specification(("count",), (component.margin.name,), ("none",)))
    arguments = np.repeat(component.arguments(eta)[: len(alone.predictors)], size, axis=1)
    masses = np.exp(alone.log_pmf(np.tile(np.arange(size), rows)[:, None], arguments)).reshape(rows, size)
    above = (1 - np.cumsum(masses, axis=1)) * (component.kept(eta)[:, None] if component.inflated else 1)
    return np.column_stack([np.ones(rows), above])[:, np.maximum(counts, 0)]


def _masses(at_least: np.ndarray) -> np.ndarray:
    return -np.diff(at_least, append=0)


def _regular(family: Family, eta: np.ndarray, weights: np.ndarray, classes: Classes) -> np.ndarray:
    """The table without the excess: independent counts, given the shock if there is one, and what else ties them."""
    joint = family.joint
    parts = [joint.components[j] for j in classes]
    shocks, chances = np.zeros(1, dtype=np.int64), np.ones((len(weights), 1))
    if isinstance(joint, Shock):
        shocks = np.arange(max(edges[-1] for edges in classes.values()) + 1)
        chances = _masses(_at_least(joint.common, eta, shocks))
    tails = [_at_least(part, eta, edges - shocks[:, None]) for part, edges in zip(parts, classes.values(), strict=True)]
    kept = [part.kept_separately(eta) for part in parts]
    first, second = (_masses(tail) * share[:, None, None] for tail, share in zip(tails, kept, strict=True))
    first[:, :, 0] += 1 - kept[0][:, None]
    second[:, :, 0] += 1 - kept[1][:, None]
    table = np.tensordot(first * (weights[:, None] * chances)[:, :, None], second, axes=([0, 1], [0, 1]))

    # The rest sums to zero along each axis, so separate zeros only scale it.
    weights = weights * kept[0] * kept[1]
    if isinstance(joint, Coupled):
        table += _copula_surplus(joint, eta, weights, list(classes), [1 - tail[:, 0, 1:] for tail in tails])
    elif isinstance(joint, Factor):
        one, other = (_tilts(joint, part, eta, edges) for part, edges in zip(parts, classes.values(), strict=True))
        table += (one * joint.sign * eta[joint.slot] * weights) @ other.T
    return table


def _copula_surplus(
    joint: Coupled, eta: np.ndarray, weights: np.ndarray, pair: list[int], below: list[np.ndarray]
) -> np.ndarray:
    """What a copula adds to each cell. C(u, v) - u v is the covariance of two counts whose cdfs have one step."""
    u, v = np.broadcast_arrays(below[0][:, :, None], below[1][:, None, :])
    corners = np.zeros(np.add(u.shape[1:], 2))
    if u.size:
        dependence = np.repeat(eta[joint.slots], u[0].size, axis=1)
        surplus = joint.copula.covariance(dependence, pair[0], pair[1], u.reshape(-1, 1), v.reshape(-1, 1))
        corners[1:-1, 1:-1] = np.tensordot(weights, surplus.reshape(u.shape), axes=1)
    return np.diff(np.diff(corners, axis=0), axis=1)


def _tilts(joint: Factor, part: Component, eta: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The sum of p(y) ψ(y) over each class, of shape (classes, rows)."""
    counts = np.arange(edges[-1] + 1)
    terms = _masses(_at_least(part, eta, counts)).T * joint._plain_psi(part, counts[:, None], eta)
    terms[-1] = -terms[:-1].sum(axis=0)
    return np.add.reduceat(terms, edges)


def _inflated(family: Family, eta: np.ndarray, weights: np.ndarray, classes: Classes) -> np.ndarray:
    """The table of the excess: on its cells, the pmf less that of the family without it."""
    spec, pair = family.spec, list(classes)
    plain = Family(replace(spec, points=(), diagonal=None, jmax=0, overall=False))
    plain_eta, regular = family.regular(eta)[: len(plain.predictors)], family.excess.probabilities(eta)[0]
    if spec.points:
        cells = np.unique(np.array(spec.points)[:, pair], axis=0)
    else:
        cells = np.repeat(np.arange(max(edges[-1] for edges in classes.values()))[:, None], 2, axis=1)
    table = np.zeros([len(edges) for edges in classes.values()])
    for cell in cells:
        each = np.tile(cell, (len(weights), 1))
        gains = _probabilities(family, eta, pair, each) - regular * _probabilities(plain, plain_eta, pair, each)
        table[tuple(map(class_of, classes.values(), cell))] += weights @ gains
    if spec.diagonal:
        table[-1, -1] += weights @ (1 - regular) - table.sum()
    return table


def class_of(edges: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.searchsorted(edges, counts, side="right") - 1
