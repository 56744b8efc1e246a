"""Joint distributions of counts."""

from countreg.distributions._joint import JointDistribution
from countreg.distributions._univariate import CountDistribution

__all__ = ["CountDistribution", "JointDistribution"]
