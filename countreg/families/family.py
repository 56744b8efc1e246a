"""A margin per response, a joint and an excess, as one distribution of a row's counts."""

from __future__ import annotations

from typing import Any

import numpy as np

from countreg._kernels.likelihood import Likelihood
from countreg.families.excess import choose
from countreg.families.factors import Factor
from countreg.families.joints import pairs
from countreg.families.parameters import Natural
from countreg.families.specification import Specification, assemble


class Family:
    """The distribution of a row's counts given its linear predictors.

    Throughout, ``eta`` has shape (predictors, rows) and counts have shape (rows, responses).
    """

    def __init__(self, spec: Specification) -> None:
        self.spec = spec
        self.responses = len(spec.responses)
        self.predictors, self.joint, self.excess = assemble(spec)
        parts = self.joint.all_components
        self.kernel = Likelihood(
            [part.margin.kernel for part in parts],
            [(part.location, part.dispersion, part.zero) for part in parts],
            [part.separate for part in parts],
            self.joint.kernel(),
            self.excess.kernel(),
            len(self.predictors),
            spec.overall,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Family, (self.spec,)

    def log_pmf(self, counts: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The log-probability of each row's counts. A count of -1 is summed out."""
        return self.kernel.evaluate(np.ascontiguousarray(counts, np.int64), np.ascontiguousarray(eta))[0]

    def valid(self, eta: np.ndarray) -> np.ndarray:
        """Whether each row's predictors give a distribution. The other methods assume that they do."""
        summed_out = np.full((eta.shape[1], self.responses), -1)
        return np.isfinite(self.log_pmf(summed_out, eta)) & self.joint.valid(eta)

    def latent(self, counts: np.ndarray, eta: np.ndarray) -> dict[str, np.ndarray]:
        """The E-step: the expected shock and the probability of each inflated component, given the counts."""
        shock, _, *inflated = self.kernel.evaluate(counts, np.ascontiguousarray(eta), latent=True)[3]
        slots = [*range(self.excess.slot, self.excess.slot + self.excess.components)]
        slots += [part.zero for part in self.joint.components if part.zero >= 0]
        columns = {"shock": shock} if self.spec.joint == "shock" else {}
        return columns | {self.predictors[slot].name: values for slot, values in zip(slots, inflated, strict=True)}

    def regular(self, eta: np.ndarray) -> np.ndarray:
        """``eta`` with the margins' own locations, where it holds the logs of the overall means."""
        if not self.spec.overall:
            return eta
        means = np.exp(eta[: self.responses])
        result = eta.copy()
        for component, (mean, _) in enumerate(self.excess.moments(eta)):
            means = means + np.exp(eta[self.excess.slot + component]) * (np.exp(eta[: self.responses]) - mean.T)
        result[: self.responses] = np.log(means / [part.kept(eta) for part in self.joint.components])
        return result

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances, each of shape (rows, responses)."""
        means, covariance = self._mixed_moments(eta, [])
        return means, np.diagonal(covariance, axis1=1, axis2=2).copy()

    def covariance(self, eta: np.ndarray) -> np.ndarray:
        """Of shape (rows, responses, responses)."""
        return self._mixed_moments(eta, pairs(self.responses))[1]

    def correlation(self, eta: np.ndarray) -> np.ndarray:
        covariance = self.covariance(eta)
        spread = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        scale = spread[:, :, None] * spread[:, None, :]
        return np.divide(covariance, scale, out=np.full_like(scale, np.nan), where=scale > 0)

    def _mixed_moments(self, eta: np.ndarray, wanted: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
        """The means, and a covariance matrix that is right on its diagonal and for the wanted pairs."""
        eta = self.regular(eta)
        means, variances = self.joint.moments(eta)
        kept = np.column_stack([part.kept_separately(eta) for part in self.joint.components])
        covariance = np.zeros((len(means), self.responses, self.responses))
        diagonal = np.arange(self.responses)
        covariance[:, diagonal, diagonal] = kept * (variances + (1 - kept) * means**2)
        for i, j in wanted:
            covariance[:, i, j] = covariance[:, j, i] = kept[:, i] * kept[:, j] * self.joint.covariance(eta, i, j)
        means = kept * means
        if not self.excess.components:
            return means, covariance
        parts = [(means, covariance)] + [(m, np.reshape(v, (-1, 1, 1))) for m, v in self.excess.moments(eta)]
        chances = self.excess.probabilities(eta)
        overall = np.sum([p[:, None] * mean for p, (mean, _) in zip(chances, parts, strict=True)], axis=0)
        total = np.zeros_like(covariance)
        for p, (mean, within) in zip(chances, parts, strict=True):
            gap = mean - overall
            total += p[:, None, None] * (within + gap[:, :, None] * gap[:, None, :])
        return overall, total

    def reach(self, eta: np.ndarray, tail: float) -> np.ndarray:
        """Counts, of shape (rows, responses), that are each exceeded with a probability of at most ``tail``."""
        return np.maximum(self.joint.reach(self.regular(eta), tail), self.excess.reach(eta, tail))

    def sample(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw per row."""
        counts = self.joint.sample(self.regular(eta), rng)
        if self.excess.components:
            chosen = choose(self.excess.probabilities(eta), rng)
            for component in range(self.excess.components):
                rows = chosen == component + 1
                counts[rows] = self.excess.sample(component, eta[:, rows], rng)
        return counts

    def natural(self, eta: np.ndarray) -> dict[str, Natural]:
        """Each row's natural parameters, named as in the model's paper. Responses count from 1; 0 is the shock."""
        regular = self.regular(eta)
        parts = self.joint.all_components
        labels = [str(j + 1) if self.responses > 1 else "" for j in range(self.responses)] + ["0"]
        found: dict[str, Natural] = {}
        for part, label in zip(parts, labels, strict=False):
            found |= {name + label: v for name, v in part.margin.natural(*part.arguments(regular)).items()}
        for part, label in zip(parts, labels, strict=False):
            suffix = "" if self.spec.common_dispersion else label
            found |= {name + suffix: v for name, v in part.margin.natural_dispersion(part.arguments(eta)[1]).items()}
        for part, label in zip(parts, labels, strict=False):
            if part.zero >= 0:
                found["phi" + label] = Natural(part.zeroed(eta), 0, 1)
        # A margin's λ or θ may have the name of the joint's or the diagonal's.
        for prefix, more in (("dependence_", self.joint.natural(regular)), ("diagonal_", self.excess.natural(eta))):
            clash = prefix if found.keys() & more.keys() else ""
            found |= {clash + name: value for name, value in more.items()}
        found |= self._natural_correlations(eta, regular)
        return {self.spec.notation.get(name, name): value for name, value in found.items()}

    def _natural_correlations(self, eta: np.ndarray, regular: np.ndarray) -> dict[str, Natural]:
        if not (self.joint.has_cheap_covariance and (self.spec.joint or self.excess.components)):
            return {}
        correlation = self.correlation(eta)
        if isinstance(self.joint, Factor):
            ends = []
            for limit in self.joint.limits(regular):
                at_limit = eta.copy()
                at_limit[self.joint.slot] = np.clip(limit, -1e300, 1e300)
                ends.append(self.correlation(at_limit)[:, 0, 1])
            return {"corr": Natural(correlation[:, 0, 1], np.minimum(*ends), np.maximum(*ends), linear=True)}
        return {
            "corr" if self.responses == 2 else f"corr{i + 1}{j + 1}": Natural(correlation[:, i, j], -1, 1)
            for i, j in pairs(self.responses)
        }
