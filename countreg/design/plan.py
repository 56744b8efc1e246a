"""All that is learned about a model's design, as plain data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from countreg._errors import ModelError
from countreg._limits import MAX_COEFFICIENTS
from countreg.design.factors import Factor

# The product of some factors, each given by its position and by whether its coding spans the intercept.
Block: TypeAlias = tuple[tuple[int, bool], ...]
# The label and the variable of each column of a matrix that was given as an array; a column of ones has no variable.
Inputs: TypeAlias = tuple[tuple[str, str | None], ...]

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Term:
    """A term's name and its runs of columns. The intercept is one block without factors."""

    name: str
    blocks: tuple[Block, ...]

    @property
    def is_intercept(self) -> bool:
        """Whatever its name: a column of ones in a matrix keeps its label, such as ``const``."""
        return self.blocks == ((),)


@dataclass(frozen=True)
class Part:
    """The terms of one matrix, the factors that are its offsets, and the response that ``c(...)`` chooses for."""

    formula: str
    terms: tuple[Term, ...]
    offsets: tuple[int, ...] = ()
    response: int = 0

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(block for term in self.terms for block in term.blocks)


@dataclass(frozen=True)
class Plan:
    """How to make counts and matrices from rows of data."""

    responses: tuple[Factor, ...]
    factors: tuple[Factor, ...]
    parts: Mapping[str, Part]
    variables: Mapping[str, tuple[Any, ...] | None]
    exposure: str | None
    offsets: tuple[str | None, ...]
    # The categories of ordered columns, which comparisons such as grade > 'B' rely on.
    orders: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    # By part, for a model made from arrays.
    inputs: Mapping[str, Inputs] | None = None

    def __post_init__(self) -> None:
        # The shared terms count once, whichever response's copy of them is taken.
        shared = [key for key in self.parts if key.startswith("shared")]
        for copy in shared or [""]:
            terms = [
                term for key, part in self.parts.items() if key == copy or key not in shared for term in part.terms
            ]
            check_size([(term.name, sum(map(self.width, term.blocks))) for term in terms])

    def width(self, block: Block) -> int:
        """The number of a block's columns."""
        return math.prod(len(self.factors[i].suffixes(full)) for i, full in block)

    def column_names(self, term: Term) -> list[str]:
        """The names of a term's columns. As in patsy, the first factor varies fastest."""
        names = []
        for block in term.blocks:
            each = [[self.factors[i].name + end for end in self.factors[i].suffixes(full)] for i, full in block]
            names += [":".join(reversed(chosen)) or term.name for chosen in itertools.product(*reversed(each))]
        return names

    def columns(self, counts: bool) -> list[str]:
        """The columns that are read, with or without the responses."""
        responses = [name for response in self.responses for name in response.expression.columns] if counts else []
        names = dict.fromkeys([*responses, *self.variables, self.exposure, *self.offsets])
        return [name for name in names if name is not None]


def check_size(widths: list[tuple[str, int]]) -> None:
    """Refuse terms with too many columns in all."""
    total = sum(width for _, width in widths)
    if total > MAX_COEFFICIENTS:
        name, width = max(widths, key=lambda term: term[1])
        raise ModelError(
            f"The model would have {total:,} columns, {width:,} of them for {name!r}; the limit is "
            f"{MAX_COEFFICIENTS:,}. Pool rare levels, drop terms, or check that no number is read as a factor."
        )
