"""Rough values of a family's linear predictors, from which a fit starts."""

from __future__ import annotations

import math

import numpy as np

from countreg.families.evidence import Evidence, Hypothesis
from countreg.families.family import Family


def hypotheses(family: Family) -> list[Hypothesis]:
    """The readings of the data to start from: one, unless the likelihood may have several maxima."""
    spec = family.spec
    found = [Hypothesis()]
    if family.excess.components or set(spec.zeros) != {"none"}:
        found += [Hypothesis(inflation=0.9), Hypothesis(inflation=0.15)]
    if spec.joint == "shock" and (len(found) > 1 or set(spec.margins) != {"poisson"}):
        found.append(Hypothesis(dependence=0.8))
    return found


def guess(family: Family, evidence: Evidence, hypothesis: Hypothesis) -> np.ndarray:
    """The predictors, of shape (predictors, rows), under one reading of the data."""
    eta = np.zeros((len(family.predictors), len(evidence.counts)))
    overall_means = evidence.means
    evidence = family.excess.start(evidence, hypothesis, eta)
    evidence = _start_zeros(family, evidence, hypothesis, eta)
    means = family.joint.start(evidence, hypothesis, eta)
    typical, ratios = evidence.dispersion()
    ratios = ratios**hypothesis.boldness
    # The shock, which comes last, is taken to be like the average response.
    typical, ratios = np.append(typical, typical.mean()), np.append(ratios, np.exp(np.log(ratios).mean()))
    for j, part in enumerate(family.joint.all_components):
        like = -1 if family.spec.common_dispersion else j
        eta[part.location], dispersion = part.margin.start(means[j], typical[like], ratios[like])
        if part.dispersion >= 0:
            eta[part.dispersion] = dispersion
    if family.spec.overall:
        eta[: family.responses] = np.log(overall_means.T)
    return eta


def _start_zeros(family: Family, evidence: Evidence, hypothesis: Hypothesis, eta: np.ndarray) -> Evidence:
    inflated = np.zeros(evidence.counts.shape)
    for j, part in enumerate(family.joint.components):
        if part.zero >= 0:
            rows = evidence.counts[:, j] == 0
            chance, inflated[rows, j] = evidence.inflated(rows, np.exp(-evidence.means[:, j]), hypothesis)
            eta[part.zero] = math.log(chance / (1 - chance))
    return evidence.discounted(inflated) if inflated.any() else evidence


def units(family: Family, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each predictor, a change that matters about as much as a change of one in a log mean."""
    result = np.ones(len(family.predictors))
    result[[predictor.role == "dependence" for predictor in family.predictors]] = family.joint.unit(counts, weights)
    means = weights @ counts / weights.sum()
    for part, mean in zip(family.joint.all_components, [*means, means.min()], strict=False):
        if part.dispersion >= 0:
            result[part.dispersion] = part.margin.dispersion_unit(mean)
    return result
