"""What ties the counts together: nothing, a common shock, or a copula."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from countreg._kernels.joints import base, coupled, shock
from countreg.families.component import Component
from countreg.families.copulas import Copula
from countreg.families.evidence import Evidence, Hypothesis
from countreg.families.parameters import LOG_LIMITS, Natural, Predictor


class Joint:
    """Independent counts, and the base of the other joints.

    Parameters
    ----------
    components : sequence of Component
        The responses' margins.
    slot : int
        The first row of ``eta`` that holds a dependence predictor.
    """

    has_cheap_covariance = True

    def __init__(self, components: Sequence[Component], slot: int) -> None:
        self.components, self.slot = tuple(components), slot

    @property
    def all_components(self) -> tuple[Component, ...]:
        return self.components

    def kernel(self) -> base.Joint:
        return base.Joint()

    def valid(self, eta: np.ndarray) -> np.ndarray | bool:
        """False on rows whose dependence is invalid in a way that the kernel finds only from given counts."""
        return True

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances, each of shape (rows, responses), before any separate zeros."""
        means, variances = zip(*(component.moments(eta) for component in self.components), strict=True)
        return np.column_stack(means), np.column_stack(variances)

    def covariance(self, eta: np.ndarray, i: int, j: int) -> np.ndarray:
        """The covariance of two responses, before any separate zeros."""
        return np.zeros(eta.shape[1])

    def reach(self, eta: np.ndarray, tail: float) -> np.ndarray:
        """Counts, of shape (rows, responses), that are exceeded with a probability of at most ``tail``."""
        return np.column_stack([component.reach(eta, tail) for component in self.components])

    def sample(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw per row, with the separate zeros."""
        counts = self._sample_tied(eta, rng)
        for j, component in enumerate(self.components):
            if component.separate:
                counts[:, j] *= rng.random(len(counts)) < component.kept(eta)
        return counts

    def _sample_tied(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.column_stack([component.sample(eta, rng) for component in self.components])

    def natural(self, eta: np.ndarray) -> dict[str, Natural]:
        return {}

    def start(self, evidence: Evidence, hypothesis: Hypothesis, eta: np.ndarray) -> list[np.ndarray]:
        """Write the dependence into ``eta``, and return the means that are left to ``all_components``."""
        return list(evidence.means.T)

    def unit(self, counts: np.ndarray, weights: np.ndarray) -> float:
        """A change of the dependence predictors that matters about as much as a change of one in a log mean."""
        return 1.0


class Shock(Joint):
    """Y_j = W_j + W_0 for independent W."""

    predictor = Predictor("dependence", "dependence", "dependence", "log shock", LOG_LIMITS, -math.inf, exposed=True)

    def __init__(self, components: Sequence[Component], common: Component) -> None:
        super().__init__(components, common.location)
        self.common = common

    @property
    def all_components(self) -> tuple[Component, ...]:
        return (*self.components, self.common)

    def kernel(self) -> base.Joint:
        plain = all(part.margin.name == "poisson" and not part.inflated for part in self.all_components)
        return shock.PoissonShock(self.slot) if plain else shock.Shock(self.slot)

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (means, variances), (mean, variance) = super().moments(eta), self.common.moments(eta)
        return means + mean[:, None], variances + variance[:, None]

    def covariance(self, eta: np.ndarray, i: int, j: int) -> np.ndarray:
        return self.common.moments(eta)[1]

    def reach(self, eta: np.ndarray, tail: float) -> np.ndarray:
        return super().reach(eta, tail / 2) + self.common.reach(eta, tail / 2)[:, None]

    def _sample_tied(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return super()._sample_tied(eta, rng) + self.common.sample(eta, rng)[:, None]

    def start(self, evidence: Evidence, hypothesis: Hypothesis, eta: np.ndarray) -> list[np.ndarray]:
        averages = evidence.average_means()
        covariances = evidence.correlation(hypothesis) * np.sqrt(np.outer(averages, averages))
        guess = covariances[np.triu_indices(len(averages), 1)].mean()
        rate = min(max(guess, 0.05 * averages.min()), 0.9 * averages.min())
        relative_exposure = evidence.exposure / np.average(evidence.exposure, weights=evidence.weights[:, 0])
        return [*(evidence.means * (1 - rate / averages)).T, rate * relative_exposure]


class Coupled(Joint):
    """Margins tied by a copula."""

    has_cheap_covariance = False
    _TAIL = 1e-13
    _CELLS_AT_ONCE = 2_000_000

    def __init__(self, components: Sequence[Component], slot: int, copula: Copula, size: int) -> None:
        super().__init__(components, slot)
        self.copula, self.slots = copula, slice(slot, slot + size)

    def kernel(self) -> base.Joint:
        kernel = self.copula.kernel()
        # Nearer than 4e-9 to ρ = ±1 the likelihood has kinks on which a fit cannot settle.
        highest = (
            min(kernel.largest, 10) if self.copula.name == "gaussian" and len(self.components) == 2 else kernel.largest
        )
        lowest = -highest if math.isfinite(self.copula.independence) else -math.inf
        return coupled.Coupled(self.slot, kernel, len(self.components), lowest, highest)

    def valid(self, eta: np.ndarray) -> np.ndarray:
        return self.copula.valid(eta[self.slots])

    def covariance(self, eta: np.ndarray, i: int, j: int) -> np.ndarray:
        distinct, inverse = np.unique(eta, axis=1, return_inverse=True)
        reach = self.reach(distinct, self._TAIL)[:, [i, j]] + 1
        order = np.argsort(reach.sum(axis=1))
        result = np.empty(len(order))
        for rows in np.array_split(order, min(len(order), 1 + reach.sum() // self._CELLS_AT_ONCE) or 1):
            some = distinct[:, rows]
            sizes = reach[rows].max(axis=0, initial=1)
            below = [self.components[k].cdf_table(some, size) for k, size in zip((i, j), sizes, strict=True)]
            result[rows] = self.copula.covariance(some[self.slots], i, j, *below)
        return result[inverse.ravel()]

    def _sample_tied(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        lower, upper = self.copula.uniforms(eta[self.slots], rng)
        return np.column_stack([part.quantile(lower[:, j], upper[:, j], eta) for j, part in enumerate(self.components)])

    def natural(self, eta: np.ndarray) -> dict[str, Natural]:
        return {name: Natural(*entry) for name, entry in self.copula.natural(eta[self.slots]).items()}

    def start(self, evidence: Evidence, hypothesis: Hypothesis, eta: np.ndarray) -> list[np.ndarray]:
        eta[self.slots] = self.copula.start(evidence.correlation(hypothesis))[:, None]
        return super().start(evidence, hypothesis, eta)


def pairs(responses: int) -> list[tuple[int, int]]:
    """The pairs of responses, in the order in which results list them."""
    return list(combinations(range(responses), 2))
