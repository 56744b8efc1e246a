"""Predictions, as methods of the results."""

from __future__ import annotations

from typing import Any

import pandas as pd

from countreg.distributions import JointDistribution
from countreg.results.cases import Cases, predict
from countreg.results.core import CoreResults


class PredictingResults(CoreResults):
    """What a fit says about its own rows and new ones."""

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The means of the fitted rows, with a column per response."""
        return self.predict()

    def predict(
        self, new: Any = None, which: str = "mean", *, exposure: Any = None, offset: Any = None, exog: Any = None
    ) -> pd.DataFrame:
        return predict(self.model, self._estimate.params, _either(new, exog), which, exposure, offset)

    def get_distribution(
        self, new: Any = None, *, exposure: Any = None, offset: Any = None, exog: Any = None
    ) -> JointDistribution:
        return Cases.of(self.model, self._estimate.params, _either(new, exog), exposure, offset).distribution()


def _either(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise TypeError("exog is statsmodels' name for new. Give one of them.")
    return exog if new is None else new
