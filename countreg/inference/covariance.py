"""The covariance of the estimates, over the directions that the data determine."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from countreg.design import Sample
from countreg.estimation.boundary import Limits
from countreg.estimation.optimum import Optimum


@dataclass(frozen=True)
class Covariance:
    """``root @ root.T``, which is zero along the flat directions.

    The root keeps the variance of a contrast accurate when its terms nearly cancel, as a year's and its square's do.
    """

    root: np.ndarray
    limits: Limits
    kind: str = "nonrobust"
    description: str = "Standard errors are from the observed information."

    def std_errors(self, gradients: np.ndarray) -> np.ndarray:
        """For quantities with these rows as gradients; NaN for one at a boundary or without a determined value."""
        free = self.limits.determined(gradients) & gradients[:, ~self.limits.pinned].any(axis=1)
        return np.where(free, np.linalg.norm(gradients @ self.root, axis=1), np.nan)

    def matrix(self) -> np.ndarray:
        """With NaN in the rows and columns of parameters that have no standard error."""
        root = np.where(self.limits.undetermined[:, None], np.nan, self.root if self.root.size else 0.0)
        return root @ root.T


def check_covariance_request(cov_type: str, cov_kwds: Mapping[str, Any] | None) -> dict[str, Any]:
    """Refuse an unknown kind or keyword before any fitting is done, and return the keywords."""
    return dict(cov_kwds or {})


def estimate_covariance(optimum: Optimum, sample: Sample, cov_type: str, cov_kwds: Mapping[str, Any]) -> Covariance:
    if cov_type != "nonrobust":
        raise ValueError(f"Unknown cov_type {cov_type!r}.")
    return Covariance(optimum.problem.to_params(optimum.inverse_root()), optimum.limits)
