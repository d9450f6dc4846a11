"""A Bayesian choice of the reach, from the estimates at every candidate.

The shortest reach that a test accepts covers too seldom, since a faint ring of many zones can hold
much of the effect. So the estimates are weighed against a prior over many ways for spillover to
fade, to give the bias that each reach may leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, positive
from dml4ssi.effects.switchback import mixture
from dml4ssi.effects.switchback.spillover.rings import RingModel
from dml4ssi.effects.switchback.spillover.scores import Credit
from dml4ssi.inference.variance import Variance

# The prior. Spillover falls with the number of zones that are nearer: abruptly, or gradually.
RANGES = 2 ** np.arange(0, 8.1, 0.5)  # in zones: how many hold most of it
USUAL_RANGES = 4, 18  # from a zone's neighbours to about two steps; others are ever rarer
AT_A_RING = 0.2  # the share of the prior in which it ends just where a reach does
SIZES = np.array([0.3, 1])  # its standard deviation, over the own effect or the nearest ring's
ROUGHNESS = 0.15  # how far a ring strays from the shape, so that a precise log fits some
NO_SPILLOVER = 0.3  # the prior probability

CLEAR_Z = 3.3  # an effect that is smaller than this, in standard errors, cannot show its reach
CAUTIOUS_SIZE = 9  # zones: the fewest in a reach that is assumed, about two steps on a map


@dataclass(frozen=True)
class ReachCurve:
    """The estimates at nested reaches, from the zone's own coin to its whole pool."""

    estimates: Floats
    covariance: Floats
    leaks: Floats  # the share of the spillover beyond each reach that its forecasts subtract
    sizes: Floats  # the mean number of zones in each reach

    @staticmethod
    def of(credits: Sequence[Credit], sizes: Floats, variance: Variance) -> "ReachCurve":
        """The covariance is that over the coins' flips, which is known far better than a HAC one.

        To it is added what all reaches share: the effect's own swings, as with the weather. That is
        what the HAC `variance` finds beyond it in the zone's own effect.
        """
        model = credits[0].model
        totals = [credit.linear_totals() for credit in credits]
        rows = model.rows.sum()
        by_flip = np.array([credit.flip_errors().ravel() for credit in credits]) / rows
        covariance = by_flip @ by_flip.T
        swings = max(_own_std_error(model, totals[0], variance) ** 2 - covariance[0, 0], 0)
        return ReachCurve(
            estimates=np.sum(totals, axis=1) / rows + model.panel.series.modelled_effect,
            covariance=covariance + swings,
            leaks=np.array([credit.forecasts.leak for credit in credits]),
            sizes=sizes,
        )

    @property
    def shows_an_effect(self) -> bool:
        """Whether the zone's own effect, or the spillover of any ring, is beyond doubt."""
        to_rings = np.diff(np.eye(len(self.sizes)), axis=0, prepend=0)
        variance = np.diag(to_rings @ self.covariance @ to_rings.T)
        return bool(np.any((to_rings @ self.estimates) ** 2 > CLEAR_Z**2 * variance))


def _own_std_error(model: RingModel, totals: Floats, variance: Variance) -> float:
    """From each cell's total of the scores, to which the outcome model's effects are added."""
    series = model.panel.series
    slots, cell = series.slots, model.windows.cell_of(series.slots.start)
    mean_score = totals / positive(model.rows.sum(axis=0)) - totals.sum() / model.rows.sum()
    block_bin, bins = series.experiment.bins
    sums = np.bincount(
        block_bin[slots.block], series.rows * (mean_score[cell] + series.effect), bins
    )
    return variance.std_error(sums * variance.counts.sum() / series.rows.sum()).value


def cautious_reach(sizes: Floats) -> int:
    """The index of the reach that is assumed where the log shows no effect to follow.

    A weak effect may be all at the neighbours' cost, so the zone's own would not be safe.
    """
    return min(int(np.sum(sizes < CAUTIOUS_SIZE)), len(sizes) - 1)


def choose_reach(curve: ReachCurve) -> tuple[int, float]:
    """The index of the reach of least posterior loss, and how much the choice widens its interval.

        loss = variance + E[bias²] + (estimate − posterior mean of the effect)²

    An estimate misses the rings beyond its reach, and that again times its leak.
    """
    count = len(curve.estimates)
    variance = np.diag(curve.covariance)
    if not variance.min() > 0:
        return cautious_reach(curve.sizes), 1.0
    # A little of each variance is taken to be its own, so that nearly equal reaches prove nothing.
    precision = np.linalg.inv(curve.covariance + 0.01 * np.diag(variance))
    is_beyond = np.arange(1, count) > np.arange(count)[:, None]
    rings_to_bias = -(1 + curve.leaks[:, None]) * is_beyond

    # The effect has a flat prior, and is profiled out of the likelihood.
    pooled_variance = 1 / precision.sum()
    pooling = precision.sum(axis=0) * pooled_variance
    profiled_precision = precision - np.outer(pooling, pooling) / pooled_variance
    to_score = rings_to_bias.T @ profiled_precision
    own, nearest = curve.estimates[0], curve.estimates[1] - curve.estimates[0]
    weight, ring_mean, ring_covariance = mixture.posterior(
        *_prior(curve.sizes, squared_effect=max(own**2, nearest**2) + 4 * variance[0]),
        information=to_score @ rings_to_bias,
        score=to_score @ curve.estimates,
    )

    # Given the rings, the effect is the GLS mean of the estimates less their biases.
    rings_to_effect = -pooling @ rings_to_bias
    effect = pooling @ curve.estimates + ring_mean @ rings_to_effect
    effect_variance = pooled_variance + ring_covariance @ rings_to_effect @ rings_to_effect

    bias = ring_mean @ rings_to_bias.T
    bias_variance = np.sum(rings_to_bias @ ring_covariance * rings_to_bias, axis=2)
    from_posterior_mean = curve.estimates - weight @ effect
    loss = variance + weight @ (bias**2 + bias_variance) + from_posterior_mean**2
    best = int(np.argmin(loss))
    error = curve.estimates[best] - effect
    return best, mixture.widening(weight, error, np.sqrt(effect_variance), variance[best])


def _prior(sizes: Floats, squared_effect: float) -> tuple[Floats, Floats]:
    """A mixture of centred normals for the rings' spillovers: weights and covariances.

    It has a component for each size, shape and range, and a last one for no spillover.
    """
    others = sizes - 1

    def abrupt(ranges: Floats) -> Floats:
        return np.asarray(np.minimum(others / ranges[:, None], 1))

    def usual(ranges: Floats) -> Floats:
        least, most = USUAL_RANGES
        weight = 1 / (1 + (least / ranges) ** 4 + (ranges / most) ** 4)
        return np.asarray(weight / weight.sum())

    # Each row is the share of the spillover that comes from within each reach.
    gradual = -np.expm1(-2 * others / RANGES[:, None])
    shares = np.concatenate([abrupt(RANGES), gradual, abrupt(others[1:])])
    shapes = np.diff(shares) / shares[:, -1:]
    by_range = (1 - AT_A_RING) / 2 * usual(RANGES)
    shape_weight = np.concatenate([by_range, by_range, AT_A_RING * usual(others[1:])])

    identity = np.eye(len(sizes) - 1)
    outer_products = shapes[:, :, None] * shapes[:, None] * (1 + ROUGHNESS**2 * identity)
    families = [squared_effect * size**2 * outer_products for size in SIZES]
    covariances = np.concatenate([*families, 0 * identity[None]])
    weight = np.tile(shape_weight, len(SIZES)) * (1 - NO_SPILLOVER) / len(SIZES)
    return np.append(weight, NO_SPILLOVER), covariances
