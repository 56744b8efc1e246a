"""Start values: independent Poisson regressions, and from them the family's guesses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from countreg.design.rows import Rows
from countreg.estimation.ascent import begin
from countreg.estimation.layout import Chunk, Layout
from countreg.estimation.newton import Climb, ascend
from countreg.estimation.problem import Problem
from countreg.estimation.store import LocalStore
from countreg.families.evidence import Evidence, Hypothesis
from countreg.families.family import Family
from countreg.families.guesses import guess, hypotheses
from countreg.families.specification import Specification

_BOLDNESS = (1.0, 0.3, 0.03, 1e-3, 1e-6)
_ROUGH_DECREMENT = 1.0


class Starts:
    """Start values for a problem, guessed from some of its rows."""

    def __init__(self, problem: Problem, rows: Rows) -> None:
        self._problem, self._chunk = problem, Chunk(problem.layout, rows)
        self._offsets = self._chunk.offsets()
        self._factor = cho_factor(problem.gram, check_finite=False)
        self._weights = rows.weights / rows.weights.sum()
        if len(rows) < len(problem.store):
            # A subsample may lack a level; a little of the whole X'X keeps its own from being singular.
            half = self._chunk.half_hessian(np.tile(self._weights, (len(self._offsets), 1)), diagonal=True)
            self._factor = cho_factor(half + half.T + 1e-6 * problem.gram, check_finite=False)
        exposure = np.ones(len(rows)) if rows.log_exposure is None else np.exp(rows.log_exposure)
        weights = np.repeat(rows.weights[:, None], rows.counts.shape[1], axis=1)
        self._evidence = Evidence(rows.counts, self._poisson_means(rows), weights, exposure)

    def _fit_predictors(self, eta: np.ndarray) -> np.ndarray:
        """The coefficients whose predictors come nearest to ``eta``."""
        return cho_solve(self._factor, self._chunk.gradient((eta - self._offsets) * self._weights), check_finite=False)

    def _poisson_means(self, rows: Rows) -> np.ndarray:
        problem, layout = self._problem, self._problem.layout
        responses, size = layout.family.responses, layout.mean_size
        offsets = self._offsets[:responses] - self._offsets[:responses].max(axis=1, keepdims=True)
        rates = (self._weights @ rows.counts + 1e-3 / problem.nobs) / (np.exp(offsets) @ self._weights)
        eta = self._offsets.copy()
        eta[:responses] = offsets + np.log(rates)[:, None]
        x = self._fit_predictors(eta)
        if size:
            spec = Specification(layout.family.spec.responses, ("poisson",) * responses, ("none",) * responses)
            store = LocalStore(Layout(Family(spec), layout.columns), rows)
            plain = replace(problem, store=store, gram=problem.gram[:size, :size], units=problem.units[:size])
            climb = begin(plain, x[:size]) or begin(plain, np.zeros(size))
            if climb is not None:
                ascend(plain.evaluate, climb, plain.metric, plain.nobs, _ROUGH_DECREMENT, 50)
                x[:size] = climb.x
        return np.exp(np.clip(self._chunk.eta(x)[:responses].T, -50, 50))

    def under(self, hypothesis: Hypothesis) -> Iterator[np.ndarray]:
        """The start for one reading of the data, and then ever more cautious versions of it."""
        family = self._problem.layout.family
        for boldness in _BOLDNESS:
            yield self._fit_predictors(guess(family, self._evidence, replace(hypothesis, boldness=boldness)))

    def first_valid(self, problem: Problem, hypothesis: Hypothesis) -> Climb | None:
        return next(filter(None, (begin(problem, x) for x in self.under(hypothesis))), None)

    def climbs(self, problem: Problem) -> Iterator[Climb]:
        """A valid start for each reading of the data that has one."""
        return filter(None, (self.first_valid(problem, each) for each in hypotheses(problem.layout.family)))
