"""Classical CUPED: one least-squares fit of the outcome on the arm and the pre-period (ANCOVA).

With a slope or two, fitting on the rows that are scored biases the estimate only by order 1/n,
while cross-fitting would add noise. A propensity that is not stated is the arm's share of the rows.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats, positive
from dml4ssi.learn.crossfit import clip_and_floor
from dml4ssi.learn.line import Linear, linear_terms
from dml4ssi.learn.nuisances import Nuisances
from dml4ssi.learn.sample import Sample
from dml4ssi.least_squares import coefficients
from dml4ssi.log import Parts


def fit_ancova(samples: Parts[Sample]) -> Nuisances:
    """The nuisances, from every row of the two arms and all the sample's features."""
    names, is_stated = samples.first(lambda rows: ([*rows.features.columns], bool(rows.chance)))
    totals, sizes = np.sum(samples.collect(_column_sums), axis=0)
    means = totals / positive(sizes)
    shares, centres = means[:2], dict(zip(names, means[2:].tolist(), strict=True))

    products = np.sum(samples.collect(partial(_cross_products, centres)), axis=0)
    slopes = coefficients(products[None, :, :-1], products[None, :, -1:])[0, :, 0]
    clip, floor = clip_and_floor(None, float(shares.min()), int(sizes[0]))
    nuisances = Nuisances(
        folds=None,
        outcome=[Linear(centres, slopes)],
        propensity=(),
        columns=(),
        clip=clip,
        floor=floor,
    )
    if is_stated:
        return nuisances
    return replace(nuisances, propensity=[[Linear({}, np.array([share])) for share in shares]])


def _column_sums(sample: Sample) -> Floats:
    """The total and the size of each arm's indicator, and then of each feature: shape (2, ·)."""
    size = sample.observations.size
    columns = [*(1.0 * exposed for exposed in sample.exposed), *sample.features.columns.values()]
    return np.array([[np.nansum(size * x), size.sum(where=~np.isnan(x))] for x in columns]).T


def _cross_products(centres: Mapping[str, float], sample: Sample) -> Floats:
    """X'W·[X, y], of shape (p, p + 1). Rows of further arms have no weight."""
    weight = sample.observations.size * (sample.exposed[0] | sample.exposed[1])
    terms = linear_terms(centres, sample.features, len(sample))
    weighted = (weight * term for term in terms)
    return np.array([[left @ right for right in (*terms, sample.y)] for left in weighted])
