"""The outcome's response to a switch, and a Bayesian choice of the carryover from it.

The residuals are regressed on the arm at each candidate lag: a distributed-lag model. A log shows
that response only roughly, and the shortest carryover that a test accepts covers too seldom. So the
response is weighed against a prior over many shapes, to give the bias that each lag may leave.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import MINUTE
from dml4ssi.effects.switchback import mixture
from dml4ssi.effects.switchback.residuals import Residuals
from dml4ssi.least_squares import ridge_inverse

# The candidate carryovers, in blocks.
RUNGS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 36, 48, 72]) / 12
MODEL_WEIGHT = 50  # in clusters: what the model's covariance counts for, beside the robust one

# The prior. Part of a switch's full effect comes late, and that part fades, ramps or jumps away.
DELAYS = np.union1d(RUNGS[1:-2], [1 / 48, *RUNGS[1:] / 2])  # its mean delay, in blocks
USUAL_DELAY = 0.3  # longer ones are ever rarer, since blocks are chosen to outlast it
SIZES = np.array([0.3, 1, 3, 10])  # its standard deviation, over the effect without a carryover
ROUGHNESS = (0.05, 0.5)  # how far it strays from its shape, so that a precise log fits some
NO_CARRYOVER = 0.1  # the prior probability that nothing comes late

BIAS_COST = 2  # against variance: a bias spoils the interval, and variance only widens it


@dataclass(frozen=True)
class Response:
    """The step in the outcome at each lag after a switch. The steps add up to the effect."""

    steps: Floats
    covariance: Floats


def candidate_carryovers(experiment: Experiment, period: int) -> list[int]:
    """The carryovers to choose from, in whole minutes or whole periods where rows come in those."""
    mechanism = experiment.mechanism
    length = experiment.block_length
    in_minutes = experiment.blocks.clock and length >= 12 * MINUTE
    resolution = max(period, MINUTE if in_minutes else 1)
    sizes = np.unique(np.ceil(RUNGS * length / resolution - 1e-9).astype(np.int64) * resolution)

    longest = RUNGS[-1] * length
    if mechanism.alternating:  # the arm a block ago is just the opposite of the present one
        longest = 0.9 * length
    elif mechanism.balanced:  # no window holds a whole stratum
        longest = min(longest, mechanism.balanced.size * length)
    tenth_of_log = max(np.count_nonzero(experiment.period_rows) / 10, 1) * length
    longest = min(longest, tenth_of_log)
    return [int(size) for size in sizes[sizes <= longest]]


def fit_response(series: Residuals, lags: Sequence[int]) -> Response:
    """The lags' coefficients, by generalised least squares.

    Their covariance is a weighted mean of the cluster-robust one and the model's, σ²·(X'X)⁻¹. The
    more randomization clusters there are, the more the first counts.
    """
    regressors_and_y = np.column_stack([series.regressors(lags), series.mean])
    whitened, _ = series.shock.whiten(series.step, series.rows, regressors_and_y)
    x, y = whitened[:, :-1], whitened[:, -1]
    p = x.shape[1]
    scale = np.where(x.any(axis=0), np.linalg.norm(x, axis=0), 1)
    x = x / scale
    inverse = ridge_inverse(x.T @ x, np.full(p, 1e-8))
    slopes = inverse @ (x.T @ y)
    residual = y - x @ slopes

    noise_variance = float(residual @ residual) / max(int(np.count_nonzero(series.rows)) - p, 1)
    noise_variance = max(noise_variance, 1e-12 * float(y @ y) / len(y), 1e-200)

    cluster = series.experiment.randomization_cluster[series.slots.block]
    cluster_scores = np.column_stack([np.bincount(cluster, column * residual) for column in x.T])
    influence = cluster_scores @ inverse
    clusters = int(influence.any(axis=1).sum())
    robust = influence.T @ influence * clusters / max(clusters - p, 1)

    robust_share = max(clusters - p, 0) / (clusters + MODEL_WEIGHT)
    covariance = robust_share * robust + (1 - robust_share) * noise_variance * inverse
    covariance = covariance / np.outer(scale, scale)
    of_lags = slice(-len(lags), None)
    return Response((slopes / scale)[of_lags], covariance[of_lags, of_lags])


def choose(
    response: Response, lags: Floats, modelled_effect: float, shortest: int = 0
) -> tuple[int, float]:
    """The index of the lag of least posterior loss, and how much the choice widens its interval.

        loss = variance + BIAS_COST·E[bias²] + (estimate − posterior mean of the effect)²

    `lags` are in blocks. `modelled_effect` is the part of the first step that the outcome model
    took, so that the residuals do not hold it. No lag before the index `shortest` is chosen.
    """
    count = len(lags)
    precision = np.linalg.inv(response.covariance)

    # Row k turns the steps into the GLS estimate of the effect, if those after lag k are zero.
    estimators = np.zeros((count, count))
    variance = np.empty(count)
    for k in range(count):
        covariance_with_sum = np.linalg.solve(precision[: k + 1, : k + 1], np.ones(k + 1))
        estimators[k] = covariance_with_sum @ precision[: k + 1]
        variance[k] = covariance_with_sum.sum()
    estimates = estimators @ response.steps

    # Between two lags, the outcome differs from its final level by a late part. The steps are the
    # full effect at lag 0, plus the changes in that part. The full effect has a flat prior, and is
    # profiled out of the likelihood.
    late_to_steps = -np.diff(np.eye(count + 1, count - 1, -1), axis=0)
    profiled_precision = precision - np.outer(precision[0], precision[0]) / precision[0, 0]
    steps_to_score = late_to_steps.T @ profiled_precision
    weight, late_mean, late_covariance = mixture.posterior(
        *_prior(lags, squared_effect=(estimates[0] + modelled_effect) ** 2 + 4 * variance[0]),
        information=steps_to_score @ late_to_steps,
        score=steps_to_score @ response.steps,
    )

    # Each estimate's bias, with shape (components of the posterior, lags).
    late_to_bias = estimators @ late_to_steps
    bias = late_mean @ late_to_bias.T
    bias_variance = np.maximum(np.sum(late_to_bias @ late_covariance * late_to_bias, axis=2), 0)

    # The weights of a window of k coins have the variance 2ᵏ, where least squares has about k.
    whole_blocks, fraction = np.divmod(lags, 1)
    inflation = np.where(whole_blocks > 0, 2**whole_blocks * (1 + fraction) / (1 + lags), 1)
    # A late step that is only noise calls for a long lag, whose estimate then holds that noise.
    from_posterior_mean = estimates - estimates[0] + weight @ bias[:, 0]
    bias_loss = BIAS_COST * weight @ (bias**2 + bias_variance)
    loss = variance * inflation + bias_loss + from_posterior_mean**2
    best = shortest + int(np.argmin(loss[shortest:]))

    # The posterior of the chosen estimate's error.
    error_mean = estimates[best] - estimates[0] + bias[:, 0]
    error_spread = np.sqrt(variance[0] + bias_variance[:, 0])
    return best, mixture.widening(weight, error_mean, error_spread, variance[best])


def _prior(lags: Floats, squared_effect: float) -> tuple[Floats, Floats]:
    """A mixture of centred normals for the late part between lags: weights and covariances.

    It has a component for each size, roughness, shape and delay, and a last one for no carryover.
    """
    # Each shape falls from 1 to 0 with that mean delay. These are its integrals up to each lag.
    lag, delay = lags[None], DELAYS[:, None]
    along_ramp = np.minimum(lag, 2 * delay)
    fade = -delay * np.expm1(-lag / delay)
    ramp = along_ramp - along_ramp**2 / (4 * delay)
    jump = np.minimum(lag, delay)
    integrals = fade, ramp, jump
    shapes = np.diff(np.concatenate(integrals)) / np.diff(lags)  # their means between lags

    identity = np.eye(len(lags) - 1)
    outer_products = shapes[:, :, None] * shapes[:, None]
    families = [
        squared_effect * size**2 * outer_products * (1 + roughness**2 * identity)
        for size in SIZES
        for roughness in ROUGHNESS
    ]
    covariances = np.concatenate([*families, 0 * identity[None]])

    delay_weight = np.gradient(np.log(DELAYS)) / (1 + (DELAYS / USUAL_DELAY) ** 2)
    weight = np.tile(delay_weight, len(integrals) * len(families))
    weight = np.append(weight / weight.sum() * (1 - NO_CARRYOVER), NO_CARRYOVER)
    return weight, covariances
