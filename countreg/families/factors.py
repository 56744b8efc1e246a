"""Joints of the form p1(y1) p2(y2) [1 + ω ψ1(y1) ψ2(y2)], where each ψ has mean zero under its margin."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy.special import expit

from countreg._kernels.joints import base, factor
from countreg.families.component import Component
from countreg.families.joints import Joint
from countreg.families.parameters import Natural, Predictor

_FAR = 1000  # a count at which ψ has reached its limit
_MOST_CANDIDATES = 10_000


class Factor(Joint):
    """The dependence predictor is ``sign`` times ω."""

    symbol: ClassVar[str]
    sign: ClassVar[int]
    predictor: ClassVar[Predictor]

    def _plain_psi(self, component: Component, counts: np.ndarray, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _tilt(self, component: Component, eta: np.ndarray) -> np.ndarray:
        """E Y ψ(Y)."""
        raise NotImplementedError

    def _psi(self, j: int, counts: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """ψ of the observed pmf, in which an inflated zero carries no dependence."""
        component = self.components[j]
        psi = self._plain_psi(component, counts, eta)
        if component.separate:
            psi = psi * np.where(counts == 0, expit(component.log_pmf(0, eta) - eta[component.zero]), 1)
        return psi

    def _extremes(self, j: int, eta: np.ndarray) -> np.ndarray:
        return self._psi(j, np.array([[0], [1], [_FAR]]), eta)

    def limits(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest dependence at which each row's pmf is valid."""
        products = self.sign * self._extremes(0, eta)[:, None] * self._extremes(1, eta)
        with np.errstate(divide="ignore", over="ignore"):  # large means leave one side without a limit
            return -1 / np.abs(products.max(axis=(0, 1))), 1 / np.abs(products.min(axis=(0, 1)))

    def covariance(self, eta: np.ndarray, i: int, j: int) -> np.ndarray:
        first, second = (self._tilt(component, eta) for component in self.components)
        return self.sign * eta[self.slot] * first * second

    def sample(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # Independent counts first; then the second is drawn again, by rejection, until it suits the first.
        counts = super().sample(eta, rng)
        slope = self.sign * eta[self.slot] * self._psi(0, counts[:, 0], eta)
        ceiling = 1 + (slope * self._extremes(1, eta)).max(axis=0)
        pending = np.ones(len(counts), dtype=bool)
        second = Joint(self.components[1:], self.slot)
        while pending.any():
            tries = np.minimum(np.rint(ceiling[pending]), _MOST_CANDIDATES).astype(int)
            rows = np.repeat(np.flatnonzero(pending), tries)
            some = eta[:, rows]
            candidates = second.sample(some, rng)[:, 0]
            accepted = rng.random(len(rows)) * ceiling[rows] < 1 + slope[rows] * self._psi(1, candidates, some)
            counts[rows[accepted], 1] = candidates[accepted]
            pending[rows[accepted]] = False
        return counts

    def natural(self, eta: np.ndarray) -> dict[str, Natural]:
        return {self.symbol: Natural(eta[self.slot], *self.limits(eta), linear=True)}


class Sarmanov(Factor):
    """ψ(y) = exp(-y) - E exp(-Y)."""

    symbol, sign = "lambda", 1
    predictor = Predictor("dependence", "dependence", "dependence", "λ", neutral=0.0)

    def kernel(self) -> base.Joint:
        return factor.Sarmanov(self.slot)

    def _plain_psi(self, component: Component, counts: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.exp(-counts) - component.laplace(eta)[0]

    def _tilt(self, component: Component, eta: np.ndarray) -> np.ndarray:
        plain, tilted = component.laplace(eta)
        return tilted - plain * component.moments(eta)[0]

    def unit(self, counts: np.ndarray, weights: np.ndarray) -> float:
        psi = np.exp(-counts)
        spreads = np.sqrt(np.average((psi - np.average(psi, 0, weights)) ** 2, 0, weights))
        return 0.2 / float(np.clip(spreads.prod(), 1e-7, 0.2))


class DixonColes(Factor):
    """Moves mass between the four cells with counts 0 and 1."""

    symbol, sign = "rho", -1
    predictor = Predictor("dependence", "dependence", "dependence", "ρ", neutral=0.0)

    def kernel(self) -> base.Joint:
        return factor.DixonColes(self.slot)

    def _plain_psi(self, component: Component, counts: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return np.where(counts == 0, -np.exp(component.log_pmf(1, eta) - component.log_pmf(0, eta)), counts == 1)

    def _tilt(self, component: Component, eta: np.ndarray) -> np.ndarray:
        return np.exp(component.log_pmf(1, eta))


FACTORS: dict[str, type[Factor]] = {"sarmanov": Sarmanov, "dixon-coles": DixonColes}
