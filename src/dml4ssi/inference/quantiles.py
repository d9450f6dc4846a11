"""The quantile treatment effect: each arm's q solves mean score(1{Y ≤ q}) = τ.

The indicator 1{Y ≤ limit} is scored like any outcome, with the arm's plain quantile as the limit.
That gives a doubly robust estimate of the CDF there. The inverse-propensity-weighted CDF carries it
the short way to τ; if the way is long, the indicator is scored again at the new quantile.

Each arm's influence function is then −(score − τ)/density. The density comes from the quantiles on
both sides, at Hall and Sheather's bandwidth.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, Mask, Pair, positive
from dml4ssi.errors import TooShort
from dml4ssi.inference.contrast import Arms
from dml4ssi.inference.margins import with_levels
from dml4ssi.inference.outcome import Outcome, Scored, Scorer
from dml4ssi.inference.result import Check, Estimate, Result, map_estimates
from dml4ssi.inference.segments import adjusted
from dml4ssi.inference.variance import StandardError
from dml4ssi.log import CONTROL, TREATED, Observations, Parts
from dml4ssi.log.distribution import GRID_ROWS, Distribution, make_grid, masses
from dml4ssi.log.order import drawn
from dml4ssi.records import add_up
from dml4ssi.remarks import Remark

MOST_FITS = 3
MOST_CORRECTION = 2.0  # standard errors of the CDF; a limit that is further off is scored again
# The share of a tail that one move may leave. A longer one would jump to the log's extreme value,
# as where zones' spillover has shifted the distribution far from the arm's own rows.
LEAST_TAIL = 0.05
MOST_BANDWIDTH = 0.75  # as a share of the tail, min(τ, 1 − τ)
SLIGHT_TIE = 0.5  # standard errors of the CDF; a smaller tie is lost in the noise
MOST_TIED = 0.1  # of an arm's rows, at its quantile


@dataclass(frozen=True)
class ArmQuantile:
    """One arm's quantile, and the line that turns the indicator's scores into the quantile's."""

    value: float
    cdf: float  # the doubly robust estimate, at the limit that was scored
    sparsity: float  # 1/density
    correction: float  # how far the CDF had to move from that limit, in standard errors
    tied: float  # the share of the arm that has just this value
    step: float  # to the neighbouring values, if the tie matters; else 0


@dataclass(frozen=True)
class Quantile:
    """Q_τ(Y(1)) − Q_τ(Y(0)), where τ is the `level`."""

    level: float
    name: Literal["quantile"] = "quantile"
    denominator = None

    def effect(self, outcome: str, observations: Parts[Observations], score: Scorer) -> Scored:
        rows = sum(observations.collect(len))
        segments = observations.first(lambda part: len(part.segments))
        scored, (quantiles,) = self._solve(outcome, observations, score, rows, segments=0)
        contrasts = scored.contrasts.map_arms(partial(_linearised, quantiles))
        if segments > 1:  # each segment has quantiles of its own
            rescored, by_segment = self._solve(outcome, observations, score, rows, segments)
            pairs = zip(rescored.contrasts.segments.items(), by_segment, strict=True)
            linearised = {label: _linearised(pair, arms) for (label, arms), pair in pairs}
            contrasts = replace(contrasts, segments=linearised)
        step = max(quantile.step for quantile in quantiles)
        text = (
            f"Rows tie at the quantile of {outcome!r}, so it moves in steps of {step:g}. Intervals "
            "are wider by one step on each side."
        )
        return replace(
            scored,
            contrasts=contrasts,
            step=step,
            slope=max(quantile.sparsity for quantile in quantiles),
            notes=[Remark("tied_quantile", text)] if step else [],
            checks=[_ties(outcome, quantiles)],
        )

    def _solve(
        self, name: str, observations: Parts[Observations], score: Scorer, rows: int, segments: int
    ) -> tuple[Scored, list[list[ArmQuantile]]]:
        """The indicator's last scores, and the quantiles of (treated, control) in each group.

        The groups are the segments; or if `segments` is 0, the whole log alone.
        """
        sampled = observations.collect(partial(_grid_values, name, GRID_ROWS / rows, segments))
        grids = [make_grid(np.concatenate(values)) for values in zip(*sampled, strict=True)]
        grid_masses = partial(_grid_masses, name, grids, segments)
        plain_masses = observations.collect(lambda part: grid_masses(part, _arm_indicators(part)))
        plain = _distributions(grids, add_up(plain_masses))
        limits = tuple(tuple(arm.quantile(self.level) for arm in pair) for pair in plain)
        if not segments:
            self._require_spread(name, plain[0], limits[0])

        for _ in range(MOST_FITS):
            scored = score(Outcome(name, limits=limits))
            contrasts, auto = scored.contrasts, scored.auto
            # One arm's error is taken from the effect's, since what the arms share cancels in it.
            cdf_error = auto.std_error(contrasts.binned.effect(auto.counts)).value / np.sqrt(2)
            weighted = _distributions(grids, add_up(scored.collect(grid_masses)))
            groups = contrasts.segments.values() if segments else [contrasts.whole]
            quantiles = []
            for arms, distributions, arm_limits in zip(groups, weighted, limits, strict=True):
                error = cdf_error * np.sqrt(contrasts.whole.rows / max(arms.rows, 1))
                pair = []
                for side in (0, 1):
                    cdf = arms.totals[side].sum() / positive(arms.sizes[side].sum())
                    pair.append(self._invert(distributions[side], arm_limits[side], cdf, error))
                quantiles.append(pair)
            if max(arm.correction for pair in quantiles for arm in pair) < MOST_CORRECTION:
                break
            limits = tuple(tuple(arm.value for arm in pair) for pair in quantiles)
        return scored, quantiles

    def _invert(
        self, weighted: Distribution, limit: float, cdf: float, error: float
    ) -> ArmQuantile:
        """One arm's quantile: where its `weighted` CDF reaches τ, once shifted to match the scores.

        `cdf` is the doubly robust estimate at `limit`, and `error` is its standard error.
        """
        target = self.level - (cdf - weighted.share(limit))
        target = float(np.clip(target, LEAST_TAIL * self.level, 1 - LEAST_TAIL * (1 - self.level)))
        value = weighted.quantile(target)
        sparsity = _sparsity(weighted, self.level, target, error)
        tied, step = weighted.tie(value)
        if tied > SLIGHT_TIE * error:
            sparsity = max(sparsity, step / tied)
        else:
            step = 0.0
        correction = abs(weighted.share(value) - weighted.share(limit)) / positive(error)
        return ArmQuantile(value, float(cdf), sparsity, correction, tied, step)

    def _require_spread(
        self, name: str, arms: Sequence[Distribution], limits: Sequence[float]
    ) -> None:
        """Refuse an outcome whose quantile cannot move."""
        values = arms[0].grid[1::2]
        share_above = max(1 - arm.share(limit) for arm, limit in zip(arms, limits, strict=True))
        if len(values) <= 2 or share_above < 1e-12:
            fault = "has two values at most" if len(values) <= 2 else "has no value above it"
            raise TooShort(
                f"The {self.level:g} quantile cannot show an effect on {name!r}, which {fault}. "
                'Use metric="mean", or a quantile further from the top.'
            )


def _sparsity(distribution: Distribution, tau: float, target: float, error: float) -> float:
    """1/density at the τ quantile, which lies where the distribution reaches `target`.

    It is a difference quotient of quantiles at Hall and Sheather's bandwidth h. With z = Φ⁻¹(τ),

        h³ = 1.96²·1.5·φ(z)²/(2z² + 1)/n,    n = τ·(1 − τ)/error²

    The quotient is taken over normal scores, in which a tail is far straighter than in
    probabilities, so that a wide bandwidth does little harm. Dividing by φ(z) converts it back.
    """
    z = special.ndtri(tau)
    normal_factor = 1.5 * np.exp(-(z**2)) / (2 * np.pi) / (2 * z**2 + 1)
    bandwidth = (normal_factor * 1.96**2 * error**2 / (tau * (1 - tau))) ** (1 / 3)
    bandwidth = float(np.clip(bandwidth, 1e-9, MOST_BANDWIDTH * min(tau, 1 - tau)))
    rise = distribution.quantile(target + bandwidth) - distribution.quantile(target - bandwidth)
    run = special.ndtri(tau + bandwidth) - special.ndtri(tau - bandwidth)
    return float(rise / run * np.sqrt(2 * np.pi) * np.exp(z**2 / 2))


def _groups(observations: Observations, segments: int) -> Iterator[Mask]:
    """Each segment's observations; or if `segments` is 0, all of them."""
    return observations.in_segments() if segments else iter([np.ones(len(observations), bool)])


def _grid_values(
    name: str, share: float, segments: int, observations: Observations
) -> list[Floats]:
    """A random share of each group's outcomes."""
    y = observations.outcomes[name]
    sampled = drawn(observations.rank, share)
    return [y[sampled & in_group] for in_group in _groups(observations, segments)]


def _arm_indicators(observations: Observations) -> Pair:
    return 1.0 * (observations.arm == TREATED), 1.0 * (observations.arm == CONTROL)


def _grid_masses(
    name: str, grids: Sequence[Floats], segments: int, observations: Observations, weights: Pair
) -> tuple[Floats, ...]:
    """Each group's weighted histogram of the outcome in each arm: shape (2, points + 1)."""
    y = observations.outcomes[name]
    arm_weights = [observations.totals(weight) for weight in weights]
    histograms = []
    for grid, in_group in zip(grids, _groups(observations, segments), strict=True):
        by_arm = []
        for weight in arm_weights:
            used = in_group & (weight != 0)
            by_arm.append(masses(grid, y[used], weight[used]))
        histograms.append(np.array(by_arm))
    return tuple(histograms)


def _distributions(
    grids: Sequence[Floats], histograms: Sequence[Floats]
) -> list[list[Distribution]]:
    """For each group, those of (treated, control)."""
    groups = zip(grids, histograms, strict=True)
    return [[Distribution.of(grid, arm) for arm in pair] for grid, pair in groups]


def _linearised(quantiles: Sequence[ArmQuantile], arms: Arms) -> Arms:
    """The quantile's scores from the indicator's: q − (score − its mean)/density, in each arm."""
    treated, control = (
        quantile.value * size - quantile.sparsity * (total - quantile.cdf * size)
        for quantile, total, size in zip(quantiles, arms.totals, arms.sizes, strict=True)
    )
    return replace(arms, totals=(treated, control), residuals=())  # those are the indicator's


def _ties(name: str, quantiles: Sequence[ArmQuantile]) -> Check:
    def tie_that_matters(quantile: ArmQuantile) -> float:
        return quantile.tied if quantile.step else 0.0

    worst = max(quantiles, key=tie_that_matters)
    tied = tie_that_matters(worst)
    finding = f"Few rows tie at the quantile of {name!r}."
    if tied > MOST_TIED:
        finding = f"{tied:.0%} of one arm's rows tie at its quantile of {name!r}, {worst.value:g}."
    remedy = (
        "Such a quantile stands still and then jumps, so it can hide a real change. Use the mean, "
        "or a 0/1 outcome for whether a row lies above a threshold."
    )
    return Check("ties", tied <= MOST_TIED, finding, remedy, tied)


def widened(result: Result, step: float) -> Result:
    """The result with every interval wider by a step on each side, and p-values to match."""
    dof = None if result.dof is None else int(result.dof)

    def wider(estimate: Estimate | Result) -> dict[str, Any]:
        nearer_zero = max(abs(estimate.estimate) - step, 0)
        p_value = StandardError(estimate.std_error, dof).p_value(nearer_zero)
        return {
            "ci_lower": estimate.ci_lower - step,
            "ci_upper": estimate.ci_upper + step,
            "p_value": max(estimate.p_value, p_value),
        }

    def widen(field: str, estimate: Estimate) -> Estimate:
        moves_in_steps = field in ("segments", "carryover_curve")
        return replace(estimate, **wider(estimate)) if moves_in_steps else estimate

    result = map_estimates(result, widen)
    result = replace(result, segments=adjusted(result.segments), **wider(result))
    assert result.levels is not None
    return with_levels(result, replace(result.levels, step=step))
