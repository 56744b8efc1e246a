"""Predictions, as methods of the results."""

from __future__ import annotations

from countreg.results.core import CoreResults


class PredictingResults(CoreResults):
    pass
