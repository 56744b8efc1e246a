"""Rectangles for the copula kernels. A side is the logs of P(Y < y), P(Y = y) and P(Y > y)."""

import numpy as np
from scipy import special
from support.plain_copulas import log_normal_mass

# A toy margin: its predictors a, b and c tilt the three logs by these columns.
TILTS = np.array([[-1.0, 0.3, 0.5], [0.2, -0.8, -0.4], [0.9, 0.6, -0.1]])


def sides_of_scores(lower, upper):
    lower, upper = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    return np.stack([special.log_ndtr(lower), log_normal_mass(lower, upper), special.log_ndtr(-upper)], axis=-1)


def jets(sides, predictors):
    """The toy margin's intervals. Both arguments have shape (rows, sides, 3)."""
    logs = sides + predictors @ TILTS.T
    logs = logs - logs.max(axis=-1, keepdims=True)
    logs -= np.log1p(np.exp(np.sort(logs)[..., :2]).sum(axis=-1, keepdims=True))
    shares = np.exp(logs)
    slopes = np.einsum("...k,ika->...ia", shares, TILTS[:, None] - TILTS)
    curvature = -np.einsum("...i,...ia,...ib->...ab", shares, slopes, slopes)[(..., None, *np.triu_indices(3))]
    derivatives = np.concatenate([slopes, np.broadcast_to(curvature, (*logs.shape, 6))], axis=-1)
    return np.concatenate([logs[..., None], np.where(np.isfinite(logs)[..., None], derivatives, 0)], axis=-1)


def evaluate(kernel, sides, eta, step=0.0, **options):
    """The kernel on rows of sides at one eta, with all the predictors moved by `step`."""
    sides = np.asarray(sides, dtype=float)
    rows, count, _ = sides.shape
    step = np.broadcast_to(step, 3 * count + kernel.parameters)
    eta = np.repeat((np.atleast_1d(eta) + step[3 * count :])[:, None], rows, axis=1)
    return kernel.evaluate(jets(sides, step[: 3 * count].reshape(count, 3)), eta, **options)


def derivative_error(kernel, sides, eta, size=1e-3, **options):
    """For each row, how far the derivatives are from five-point differences, relative to 1 + the largest of them."""
    _, gradient, hessian = evaluate(kernel, sides, eta, **options)
    slopes, curvatures = np.zeros_like(gradient), np.zeros_like(hessian)
    for slot, direction in enumerate(np.eye(gradient.shape[1])):
        for multiple, weight in [(-2, 1), (-1, -8), (1, 8), (2, -1)]:
            value, slope, _ = evaluate(kernel, sides, eta, multiple * size * direction, **options)
            slopes[:, slot] += weight * value / (12 * size)
            curvatures[:, slot] += weight * slope / (12 * size)
    errors = np.maximum(np.abs(gradient - slopes).max(axis=1), np.abs(hessian - curvatures).max(axis=(1, 2)))
    return errors / (1 + np.maximum(np.abs(slopes).max(axis=1), np.abs(curvatures).max(axis=(1, 2))))
