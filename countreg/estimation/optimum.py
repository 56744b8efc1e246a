"""What a fit ends with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from countreg.estimation.boundary import Limits, find_limits, flat_directions
from countreg.estimation.newton import Climb
from countreg.estimation.problem import Problem
from countreg.estimation.quadratic import spectrum


@dataclass(frozen=True)
class Optimum:
    """The end of a climb, read in the model's parameters."""

    problem: Problem
    climb: Climb

    @property
    def params(self) -> np.ndarray:
        return self.problem.to_params(self.climb.x)

    @property
    def llf(self) -> float:
        return self.climb.point.llf * self.problem.mean_weight

    @property
    def converged(self) -> bool:
        return not self.climb.failure

    @cached_property
    def flat(self) -> np.ndarray:
        """The undetermined directions, in the problem's coordinates."""
        return flat_directions(self.problem, self.climb.point.hessian)

    @cached_property
    def limits(self) -> Limits:
        return find_limits(self.problem, self.climb, self.flat)

    def inverse_root(self, information: np.ndarray | None = None) -> np.ndarray:
        """R such that R R' inverts an information matrix over the determined directions.

        Both are in the problem's coordinates and the user's weights; the default is the observed information. The
        barrier's curvature is added, so that nothing varies across a constraint that binds.
        """
        problem, point = self.problem, self.climb.point
        if information is None:
            information = -point.hessian * problem.mean_weight
        elif point.penalty:
            information = information + (problem.evaluate(self.climb.x).hessian - point.hessian) * problem.mean_weight
        free = None
        if self.flat.size:
            free = spectrum(-point.hessian, problem.metric)[1][:, self.flat.shape[1] :]
            information = free.T @ information @ free
        if not information.size:
            return np.empty((len(point.hessian), 0))
        factor, failed = lapack.dpotrf(information)
        if failed:
            raise np.linalg.LinAlgError("This information matrix is singular at the fit; use another cov_type.")
        root = lapack.dtrtri(factor)[0]
        return root if free is None else free @ root
