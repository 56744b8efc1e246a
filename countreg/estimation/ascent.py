"""From one start to a local maximum, within the constraints and with a check of every limit that is reached."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from countreg.estimation.boundary import flat_directions, pull_back
from countreg.estimation.newton import Climb, ascend, final_tolerance
from countreg.estimation.problem import Problem
from countreg.estimation.quadratic import Quadratic

FIRST_BARRIER = 0.03
_LAST_BARRIER = 1e-7
_WORTHWHILE = 1e-7  # a gain in the log-likelihood for which a limit is left
_DEPTHS = (0.0, 6.0)


def begin(problem: Problem, x: np.ndarray) -> Climb | None:
    """A climb from ``x``, or None if some row is impossible there."""
    point = problem.evaluate(x, barrier=FIRST_BARRIER)
    return Climb(x, point, [point.llf], barrier=FIRST_BARRIER) if math.isfinite(point.value) else None


def approach(problem: Problem, climb: Climb, maxiter: int, tolerance: float, *, expected: bool = False) -> None:
    """Climb to within a Newton decrement of ``tolerance``, weakening the barrier as far as that needs."""
    last_barrier, gain = max(_LAST_BARRIER, 0.1 * tolerance), math.inf
    while True:
        objective = partial(problem.evaluate, barrier=climb.barrier, expected=expected)
        before, slack = climb.point.llf, climb.point.slacks.min()
        settled = climb.barrier <= last_barrier and gain < max(3e-3, 30 * tolerance)
        if not settled:
            ascend(objective, climb, problem.metric, problem.nobs, max(tolerance, 0.03 * climb.barrier), maxiter)
        if settled or climb.point.penalty == 0:
            ascend(objective, climb, problem.metric, problem.nobs, tolerance, maxiter)
        if settled or climb.point.penalty == 0 or len(climb.trace) > maxiter:
            break
        shrinking = climb.point.slacks.min() < 0.5 * slack or climb.barrier == FIRST_BARRIER
        _weaken_barrier(problem, climb, climb.barrier / (25 if shrinking else 600), expected)
        gain = abs(climb.point.llf - before)
    if not settled and climb.point.penalty != 0:
        climb.failure = f"it reached the limit of {maxiter} iterations"


def _weaken_barrier(problem: Problem, climb: Climb, strength: float, expected: bool) -> None:
    # The stronger barrier's curvature predicts the new optimum; the weaker one's would step through the constraint.
    stiff, climb.barrier = climb.point.hessian, strength
    climb.point = problem.evaluate(climb.x, barrier=strength, expected=expected)
    step = Quadratic(climb.point.gradient, stiff, problem.metric, problem.nobs).newton
    for share in () if step is None else (1, 0.9, 0.6):
        trial = problem.evaluate(climb.x + share * step, barrier=strength, expected=expected)
        if trial.value > climb.point.value:
            climb.move(climb.x + share * step, trial)
            return


def finish(problem: Problem, climb: Climb, maxiter: int) -> None:
    """Converge, and then leave any limit from which the log-likelihood rises."""
    tolerance = final_tolerance(problem.nobs)
    approach(problem, climb, maxiter, tolerance)
    for _ in range(10):
        if climb.failure or not _leave_limits(problem, climb, maxiter, tolerance):
            return


def _leave_limits(problem: Problem, climb: Climb, maxiter: int, tolerance: float) -> bool:
    # At a limit every derivative vanishes, whichever way it points. So step back inside, and climb again.
    flat = flat_directions(problem, climb.point.hessian)
    for depth in _DEPTHS if flat.size else ():
        inside = pull_back(problem, climb.x, flat, depth)
        retry = None if inside is None else begin(problem, inside)
        if retry is None:
            continue
        approach(problem, retry, maxiter, tolerance)
        if not retry.failure and retry.point.llf > climb.point.llf + _WORTHWHILE + 100 * climb.barrier * bool(
            climb.point.penalty
        ):
            climb.move(retry.x, retry.point)
            climb.barrier = retry.barrier
            return True
    return False
