"""The multivariate zero-and-one inflated Poisson model (Zhang, Tian, Yuen, Wu and Li)."""

from __future__ import annotations

from countreg.families.excess import cell_label
from countreg.models.base import CountModel
from countreg.models.choices import Choices, Points, joint_of, zero_one_points


class MultivariateZOIP(CountModel):
    """Poisson counts with a common shock, and extra mass at zero, at each unit vector and at all ones.

    With m responses the pmf is φ0 [y = 0] + Σ φi [y = ei] + φ(m+1) [y = 1] + φ(m+2) MP(y; λ0, λ1, ..., λm).
    ``inflation`` is a multinomial logit of the points against the Poisson part, and ``dependence`` is log λ0.

    Parameters
    ----------
    points : list of cells, optional
        Replaces those points. Zero alone gives the multivariate ZIP: Type II, or Type I with ``dependence=None``.

    Examples
    --------
    >>> import countreg as cr
    >>> health = cr.datasets.load("health")
    >>> res = cr.MultivariateZOIP.from_formula("doctorco + prescrib ~ 1", health, dependence=None).fit()
    >>> round(res.aic, 2)
    20173.56
    """

    @staticmethod
    def _choices(responses: int, points: Points | None = None) -> Choices:
        notation = {f"p{cell_label(cell)}": f"phi{k}" for k, cell in enumerate(zero_one_points(responses))}
        excess = "zero-one" if points is None else points
        return Choices("poisson", joint_of("shock", responses), excess, notation=notation)
