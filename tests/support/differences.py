"""Finite differences, to check exact derivatives against."""

import numpy as np


def differences(function, x, step=1e-4):
    """Five-point derivatives of `function` along the first axis of x, which is the first axis of the result."""
    slopes = []
    for direction in np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1)):
        far_down, down, up, far_up = (function(x + multiple * step * direction) for multiple in (-2, -1, 1, 2))
        slopes.append((8 * (up - down) - (far_up - far_down)) / (12 * step))
    return np.array(slopes)
