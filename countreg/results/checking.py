"""Checking a fit, as methods of the results."""

from __future__ import annotations

from countreg.results.predicting import PredictingResults


class CheckingResults(PredictingResults):
    pass
