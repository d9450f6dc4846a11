"""Bayesian updating of a mixture of normals, for choosing a carryover or a reach."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dml4ssi.arrays import Floats

LEVEL = 0.95  # at which a choice's widening is worked out


class Mixture(NamedTuple):
    """The first axis of each array runs over the components."""

    weight: Floats
    mean: Floats
    covariance: Floats


def posterior(
    prior_weight: Floats, prior_covariance: Floats, information: Floats, score: Floats
) -> Mixture:
    """From a mixture of centred normals, and the log likelihood score'·x − x'·information·x/2.

    A component with the prior covariance P gets the covariance (I + P·information)⁻¹·P, and that
    times the score as its mean.
    """
    shrinkage = np.eye(len(score)) + prior_covariance @ information
    covariance = np.linalg.solve(shrinkage, prior_covariance)
    mean = covariance @ score
    log_evidence = (mean @ score - np.linalg.slogdet(shrinkage)[1]) / 2
    return Mixture(special.softmax(np.log(prior_weight) + log_evidence), mean, covariance)


def widening(weight: Floats, mean: Floats, spread: Floats, variance: float) -> float:
    """The factor on an interval with this variance, for it to hold LEVEL of an estimate's error.

    The error is a mixture of normals. The factor is at least 1.
    """

    def excess_tail(h: float) -> float:
        outside = special.ndtr((mean - h) / spread) + special.ndtr((-mean - h) / spread)
        return float(weight @ outside) - (1 - LEVEL)

    upper = float(np.max(np.abs(mean) + 4 * spread))
    needed = float(optimize.brentq(excess_tail, 0, upper, xtol=1e-12 * upper))
    nominal = float(special.ndtri((1 + LEVEL) / 2) * np.sqrt(variance))
    return max(needed / nominal, 1)
