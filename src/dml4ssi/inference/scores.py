"""The augmented inverse-propensity-weighted (AIPW, or doubly robust) score of every effect."""

import numpy as np

from dml4ssi.arrays import Floats, Mask, Pair
from dml4ssi.learn.sample import Predictions
from dml4ssi.log import Parts


def arm_score(y: Floats, f: Floats, exposed: Mask, chance: Floats) -> Floats:
    """f + 1{exposed}/π·(Y − f): its mean is the mean outcome under one arm.

    The treated arm's score less the control arm's is the paper's φ. For the direct effect,
    "exposed" is the row's own treatment and π its propensity. For the global effect it is the
    treatment of the whole carryover window, and π comes from the design.
    """
    return f + exposed / chance * (y - f)


def hajek_scores(scales: Floats, rows: Predictions) -> Pair:
    """`aipw_scores` with each arm's weights times its scale, which makes their mean 1."""
    y, exposed = rows.sample.y, rows.sample.exposed
    treated = arm_score(y, rows.f[0], exposed[0], rows.chance[0] / scales[0])
    control = arm_score(y, rows.f[1], exposed[1], rows.chance[1] / scales[1])
    return treated, control


def hajek_scales(predictions: Parts[Predictions]) -> Floats:
    """One over the mean of each arm's inverse-propensity weights, as (treated, control)."""

    def sums(rows: Predictions) -> list[float]:
        size = rows.sample.observations.size
        return [float(np.sum(size * weight)) for weight in (1, *rows.weights())]

    size, *weights = np.sum(predictions.collect(sums), axis=0)
    return np.asarray(size / np.array(weights))


def aipw_scores(rows: Predictions) -> Pair:
    """The scores of (treated, control), each of shape (T,)."""
    y, exposed = rows.sample.y, rows.sample.exposed
    treated = arm_score(y, rows.f[0], exposed[0], rows.chance[0])
    control = arm_score(y, rows.f[1], exposed[1], rows.chance[1])
    return treated, control
