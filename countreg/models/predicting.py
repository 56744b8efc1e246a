"""Predictions at given parameters, as methods of the models."""

from __future__ import annotations

from countreg.models.likelihood import LikelihoodBase


class PredictingModel(LikelihoodBase):
    pass
