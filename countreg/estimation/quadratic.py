"""The quadratic model of the log-likelihood at a point, and the steps that it suggests."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack


def flat_threshold(nobs: float, largest: float) -> float:
    """The information, per squared unit of the predictors, below which the data say nothing about a direction."""
    return max(min(1e-9 * nobs, 1e-4), 1e-14 * largest)


def spectrum(information: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues in rising order, and eigenvectors of unit length in the metric."""
    values, vectors, failed = lapack.dsygvd(information, metric)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues of the information matrix did not converge.")
    return values, vectors


class Quadratic:
    """``gradient @ s + s @ hessian @ s / 2``, for steps ``s`` whose squared length is ``s @ metric @ s``.

    Attributes
    ----------
    newton : ndarray or None
        The step to the maximum; None where the model curves upward.
    concave : bool
    decrement : float
        Twice the gain of that step, or infinity.
    """

    def __init__(self, gradient: np.ndarray, hessian: np.ndarray, metric: np.ndarray, nobs: float) -> None:
        self.gradient, self.hessian, self.metric, self._nobs = gradient, hessian, metric, nobs
        self.flat = flat_threshold(nobs, np.abs(hessian.diagonal() / metric.diagonal()).max(initial=0))
        self._ridge = max(1e-3 * min(1e-9 * nobs, 1e-4), 1e-2 * self.flat if self.flat > 1e-9 * nobs else 0)
        self.newton: np.ndarray | None
        _, self.newton, failed = lapack.dposv(self._ridge * metric - hessian, gradient)
        self.concave = not failed
        if failed:
            values, vectors, slopes = self._eigen
            self.newton = None if values[0] < -self.flat else vectors @ (slopes / (np.abs(values) + self._ridge))
        self.decrement = math.inf if self.newton is None else float(gradient @ self.newton)

    @cached_property
    def _eigen(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, vectors = spectrum(-self.hessian, self.metric)
        return values, vectors, self.gradient @ vectors

    def moved(self, gradient: np.ndarray, hessian: np.ndarray) -> Quadratic:
        """The model at another point."""
        return Quadratic(gradient, hessian, self.metric, self._nobs)

    def length(self, step: np.ndarray) -> float:
        return math.sqrt(max(step @ self.metric @ step, 0))

    def gain(self, step: np.ndarray) -> float:
        return float(step @ (self.gradient + 0.5 * (self.hessian @ step)))

    def step(self, radius: float) -> np.ndarray:
        """The best step within a radius; `newton` itself, if that is short enough."""
        if self.newton is not None and self.length(self.newton) <= radius:
            return self.newton
        values, vectors, slopes = self._eigen
        shifted = np.abs(values) if values[0] >= -self.flat else values - values[0]
        # The damping at which the step has the length of the radius, by Newton's method from below.
        damping = max(float((np.abs(slopes) / radius - shifted).max()), self._ridge)
        for _ in range(30):
            parts = slopes / (shifted + damping)
            length = math.sqrt(parts @ parts)
            if length < 1.05 * radius:
                break
            damping += (length / radius - 1) * length**2 / (parts**2 @ (1 / (shifted + damping)))
        if values[0] < -self.flat and length < 0.5 * radius:  # a saddle: only the curvature shows the way
            parts[0] += math.copysign(math.sqrt(radius**2 - length**2), slopes[0])
        return vectors @ parts

    def across(self, radius: float) -> np.ndarray:
        """Newton's step in those directions that curve down and in which it is short: the way up onto a ridge."""
        values, vectors, slopes = self._eigen
        firm = np.abs(slopes) < radius * values
        firm[0] = False  # the ridge itself
        return vectors[:, firm] @ (slopes[firm] / values[firm])

    def receding(self, step: np.ndarray) -> np.ndarray:
        """The part of a step that runs along the flattest directions, without the corrections to the others."""
        _, vectors, _ = self._eigen
        parts = step @ self.metric @ vectors
        return vectors @ np.where(np.abs(parts) > 0.03 * np.abs(parts).max(), parts, 0)
