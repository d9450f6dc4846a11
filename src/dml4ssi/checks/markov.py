"""Checks of the long-run effect: the Markov property of the logged state, and overlap in it.

δ is the temporal-difference residual, Y + V(H_next) − V(H) − ρ. ω is the ratio of an arm's
stationary density of the state to the log's. A pool is a set of markets that share one fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, positive
from dml4ssi.checks import CHECK_ALPHA
from dml4ssi.checks.significance import noncentral_p
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import chi_square

# The estimate rests on the Markov property. Where the past predicts δ at the level SUSPECT_P, a
# missed spillover needs less evidence, and is tested at the level SUSPECT_ALPHA.
SUSPECT_P, SUSPECT_ALPHA = 0.05, 0.02
SLIGHT_BIAS = 0.5  # standard errors, at which a 95% interval still covers 92%
EDGE, MOST_EDGE_ROWS = 0.01, 1000  # the log's most extreme states, as a share and in rows
MOST_RETURNS = 0.15  # of rows; in a simulated fleet, 40% cost about a standard error
MOST_PIECE_BIAS = 0.25  # simulated chains had a bias of up to twice this, in standard errors
MOST_EDGE_SHARE = 0.1  # of a launch's time
MOST_WEIGHT_SPREAD = 8.0  # the mean of ω²: Kish's effective size must be an eighth of the rows


@dataclass(frozen=True)
class Overlap:
    """How well one pool's states cover those under a launch or a rollback, whichever is worse."""

    rows: int
    edge_share: float  # of the time that would be spent in the log's most extreme states
    weight_spread: float  # the mean of ω², which is the rows over Kish's effective sample size

    @staticmethod
    def of(rows: int, whitened: Floats, ratios: Sequence[Floats]) -> "Overlap":
        """From the whitened states, shape (T, d), and each arm's ω, shape (T,)."""
        distance = np.sum(whitened**2, axis=1).round(9)  # Mahalanobis's, squared
        tail = min(EDGE, MOST_EDGE_ROWS / len(distance))
        at_edge = distance > np.quantile(distance, 1 - tail)
        return Overlap(
            rows=rows,
            edge_share=max(float(np.mean(ratio * at_edge)) for ratio in ratios),
            weight_spread=max(float(np.mean(ratio**2)) for ratio in ratios),
        )


def state_overlap(pools: Sequence[Overlap], *, in_zones: bool = False) -> Check:
    """Positivity for off-policy evaluation: whether the log went where a launch would."""
    rows = [pool.rows for pool in pools]
    edge = float(np.average([pool.edge_share for pool in pools], weights=rows))
    spread = float(np.average([pool.weight_spread for pool in pools], weights=rows))
    covered = edge <= MOST_EDGE_SHARE and spread <= MOST_WEIGHT_SPREAD
    finding = (
        f"Under a launch or a rollback, the state would spend up to {max(edge, 0):.0%} of its time "
        f"in the log's most extreme states, and the log is worth {1 / spread:.0%} of its rows."
    )
    if not covered:
        finding = f"A launch would take the state where the log seldom went. {finding}"
    remedy = "The estimate extrapolates. Test at a share nearer the launch's, or run a switchback."
    if in_zones:  # whose coins average out, in a switchback too
        remedy = (
            "The estimate extrapolates. Switch large groups of zones together, or analyse a "
            "switchback with global_effect."
        )
    return Check("state_overlap", covered, finding, remedy, edge)


@dataclass(frozen=True)
class MarkovTests:
    """One pool's tests of the Markov property: what the past predicts, given the state."""

    outcome_p: float  # the p-value of no prediction of the outcome's residual
    value_p: float  # the same for δ
    missed: Floats  # by channel: the sum over rows of the spillover that δ still holds
    variance: Floats  # of those sums
    rounding: float = 0  # the most noncentrality that rounded times would give the outcome's test


def score_test_p(past: Floats, residual: Floats, tolerated: float = 0) -> float:
    """The p-value of a robust score test that the past, shape (T, k), predicts no residual.

    The hypothesis allows for a noncentrality of up to `tolerated`, which is T times an R².
    """
    varying = past.std(axis=0) > 1e-6
    products = past[:, varying].T * residual
    p = chi_square(products.sum(axis=1), products @ products.T)
    return noncentral_p(p, int(varying.sum()), tolerated)


def _fisher_combination(p_values: Sequence[float]) -> float:
    """One p-value from k independent ones: −2·Σ log p is χ² on 2k degrees of freedom."""
    statistic = -2 * sum(np.log(positive(p)) for p in p_values)
    return float(special.chdtrc(2 * len(p_values), statistic))


def state_sufficient(
    pools: Sequence[MarkovTests], rows: int, std_error: float, widening: float = 1
) -> Check:
    """Fails if the past predicts the outcome, or still carries a spillover that matters.

    That the past predicts δ is not enough. With trips that are not exponential it predicts when
    cars return, and yet a count of idle cars gives the right long-run mean. `widening`
    multiplies the spillover's standard error, as it did the estimate's.
    """
    outcome_p = _fisher_combination([pool.outcome_p for pool in pools])
    value_p = _fisher_combination([pool.value_p for pool in pools])

    # A z test of the missed spillover in each channel, unless it is too small to matter.
    missed = np.sum([pool.missed for pool in pools], axis=0) / rows
    missed_error = np.sqrt(positive(np.sum([pool.variance for pool in pools], axis=0))) / rows
    missed_error *= widening
    matters = abs(missed) > SLIGHT_BIAS * std_error
    channel_p = np.where(matters, 2 * special.ndtr(-abs(missed) / missed_error), 1)
    spillover_p = channel_p.min()
    alpha = SUSPECT_ALPHA if value_p < SUSPECT_P else CHECK_ALPHA / len(channel_p)
    carries_spillover = spillover_p < alpha

    finding = "Beyond the state, the past neither predicts the outcome nor carries a spillover."
    if carries_spillover:
        finding = f"Beyond the state, the past carries a further spillover (p = {spillover_p:.2g})."
    elif outcome_p < CHECK_ALPHA:
        finding = f"Beyond the state, the past predicts the outcome (p = {outcome_p:.2g})."
    remedy = (
        "The state is not complete, so the estimate may be biased. Add what is missing to state, "
        "or give end. If demand has cycles, give time as dates and times, and name weather and "
        "the like in exogenous. Or use global_effect on a switchback, which needs no state."
    )
    parts = (float(spillover_p), alpha), (outcome_p, CHECK_ALPHA)
    p, level = min(parts, key=lambda part: part[0] / part[1])  # the one nearest to failing
    smallest_p = float(min(spillover_p, outcome_p))
    return Check("state_sufficient", p >= level, finding, remedy, smallest_p, p, level)


def long_pieces(ratio: float) -> Check:
    """Whether the pieces that a cluster solves apart are long enough for their bias to be slight.

    A piece's own fit has a bias of the order of its memory over its rows. All pieces share it,
    while their noise averages out. `ratio` is √(memory × the log's rows) over a piece's rows.
    """
    passed = ratio <= MOST_PIECE_BIAS
    finding = (
        f"The pieces that the workers solve are {'long enough' if passed else 'too short'} for the "
        "state's memory, given the log's precision."
    )
    remedy = "The estimate may be biased. Analyse a shorter log, or leave cluster out."
    return Check("long_pieces", passed, finding, remedy, ratio)


def returning_units(share: float) -> Check:
    """Whether units return so soon that their own past is a hidden part of the state.

    `share` is that of the rows, beyond chance, whose unit was there within the state's memory.
    Users who come back days later, and stores that are there all the time, do no harm.
    """
    finding = (
        f"{max(share, 0):.0%} of rows, beyond chance, are quick returns: their unit was there "
        "within the state's memory."
    )
    remedy = (
        "Who is about, and what they have just taken, is then a part of the state that the log "
        "lacks, and the estimate may be biased. Give one row for each session, with the state at "
        "its start, or use global_effect on a switchback."
    )
    return Check("returning_units", share <= MOST_RETURNS, finding, remedy, share)
