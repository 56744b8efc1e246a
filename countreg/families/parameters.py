"""What a family says about its parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

Role = Literal["mean", "dependence", "dispersion", "inflation", "diagonal"]

UNLIMITED = (-math.inf, math.inf)
LOG_LIMITS = (-9.0, math.inf)
LOGIT_LIMITS = (-9.0, 9.0)
CONSTANT_PART = "constant"


@dataclass(frozen=True)
class Predictor:
    """One linear predictor.

    Attributes
    ----------
    name : str
        The prefix of its coefficients. Predictors of one name have the same coefficients.
    role : str
    part : str
        The key of its design matrix.
    link : str
        What it is, for people: ``"log λ"``.
    limits : pair of float
        Beyond these the parameter is nearly at an end of its range.
    neutral : float or None
        The value at which its part of the model disappears. An infinite one is a boundary.
    exposed : bool
        Whether it is the log of a rate that the exposure scales.
    """

    name: str
    role: Role
    part: str
    link: str
    limits: tuple[float, float] = UNLIMITED
    neutral: float | None = None
    exposed: bool = False


class Natural(NamedTuple):
    """A parameter on its natural scale, by row, with the ends of its range.

    One that is ``linear`` has its interval cut at those ends; the others' are formed on a log or logit scale.
    """

    values: np.ndarray
    lower: float | np.ndarray = 0.0
    upper: float | np.ndarray = math.inf
    linear: bool = False
