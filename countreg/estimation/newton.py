"""Trust-region Newton ascent."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from countreg.estimation.problem import Evaluation
from countreg.estimation.quadratic import Quadratic

Objective = Callable[[np.ndarray], Evaluation]

_FIRST_RADIUS = 2.0
_SMALLEST_RADIUS = 1e-13
_UNMEASURABLE_GAIN = 1e-7  # below this, rounding in a large sum can outweigh a step's gain
_SETTLED_LENGTH = 1e-6


@dataclass
class Climb:
    """Where an ascent has got to.

    Attributes
    ----------
    x : ndarray
    point : Evaluation
    trace : list of float
        The log-likelihood at the start and after each iteration.
    failure : str
        Why it did not converge; empty if it did.
    barrier : float
        The strength of the barrier in ``point``.
    """

    x: np.ndarray
    point: Evaluation
    trace: list[float] = field(default_factory=list)
    failure: str = ""
    barrier: float = 0.0

    def move(self, x: np.ndarray, point: Evaluation) -> None:
        self.x, self.point = x, point
        self.trace.append(point.llf)


def final_tolerance(nobs: float) -> float:
    """The Newton decrement at which a fit has converged."""
    return min(max(1e-14 * nobs, 1e-12), 1e-8)


def ascend(objective: Objective, climb: Climb, metric: np.ndarray, nobs: float, tolerance: float, maxiter: int) -> None:
    """Move a climb on until the Newton decrement is below the tolerance, or its trace has ``maxiter`` steps."""
    radius, previous, stagnant = _FIRST_RADIUS, math.inf, 0
    climb.failure = ""
    while True:
        model = Quadratic(climb.point.gradient, climb.point.hessian, metric, nobs)
        decrement = model.decrement
        stagnant = stagnant + 1 if 0.9 * previous < decrement < _UNMEASURABLE_GAIN else 0
        if model.newton is not None and (decrement < tolerance or stagnant > 8):
            short = model.length(model.newton) < _SETTLED_LENGTH
            if short and climb.point.penalty == 0:
                # So short a step changes nothing that is worth another pass over the rows.
                climb.x = climb.x + model.newton
                climb.point.llf += decrement / 2
                climb.point.gradient = climb.point.gradient + climb.point.hessian @ model.newton
                climb.trace[-1] = climb.point.llf
            if short or previous < tolerance or stagnant > 8 or tolerance > _UNMEASURABLE_GAIN:
                return
        if len(climb.trace) > maxiter:
            climb.failure = "" if decrement < tolerance else f"it reached the limit of {maxiter} iterations"
            return
        # A decrement that falls by a steady factor marks a parameter on its way to a limit.
        if decrement < 1 and 0.1 < decrement / previous < 0.9 and _leap(objective, climb, model):
            previous = decrement if decrement < tolerance else math.inf
            continue
        radius, full = _step(objective, climb, model, radius)
        if radius < _SMALLEST_RADIUS:
            climb.failure = "" if decrement < 10 * _UNMEASURABLE_GAIN else "no step raises the log-likelihood further"
            return
        previous = decrement if full or decrement < _UNMEASURABLE_GAIN else math.inf


def _step(objective: Objective, climb: Climb, model: Quadratic, radius: float) -> tuple[float, bool]:
    """Take a step that gains. Return the next radius, and whether it was the whole Newton step."""
    while radius >= _SMALLEST_RADIUS:
        step = model.step(radius)
        full, length, promised = step is model.newton, model.length(step), model.gain(step)
        trial = objective(climb.x + step)
        gain = trial.value - climb.point.value
        unmeasurable = full and promised < _UNMEASURABLE_GAIN and gain > -_UNMEASURABLE_GAIN
        if unmeasurable or gain > max(1e-4 * promised, 0):
            climb.move(climb.x + step, trial)
            if not unmeasurable and gain < 0.25 * promised:
                return 0.5 * length, full
            return max(radius, 2.5 * length) if gain > 0.7 * promised else radius, full
        radius = 0.35 * length
    return 0.0, False


def _leap(objective: Objective, climb: Climb, model: Quadratic) -> bool:
    """Try many Newton steps at once along the directions that lead to a limit."""
    assert model.newton is not None
    receding = model.receding(model.newton)
    rounding = 1e-14 * abs(climb.point.value)
    for stretch in (30, 3) if model.decrement < 0.01 else (3,):
        x = climb.x + model.newton + stretch * receding
        trial = objective(x)
        if trial.value - climb.point.value > 0.65 * model.decrement - rounding:
            climb.move(x, trial)
            return True
    return False
