"""Tests, intervals and the bootstrap, as methods of the results."""

from __future__ import annotations

from countreg.results.core import CoreResults


class InferringResults(CoreResults):
    pass
