"""Whether the logged state is enough, and whether the log went where a launch would."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, positive
from dml4ssi.checks import ALARM
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import chi_square

# The estimate rests on this one assumption. Where the past predicts δ, less evidence is enough.
SUSPECT, SUSPECT_ALARM = 0.05, 0.02
SLIGHT = 0.5  # standard errors of bias, at which a 95% interval still covers 92%
EDGE, MOST_EDGE_ROWS = 0.01, 1000  # the log's most extreme states, as a share and in rows
MOST_RETURNS = 0.15  # of rows; in a simulated fleet, 40% cost about a standard error
MOST_PIECE_BIAS = 0.25  # simulated chains had a bias of up to twice this, in standard errors
MOST_EDGE_SHARE = 0.1  # of a launch's time
MOST_WEIGHT_SPREAD = 8.0  # the mean of ω²: the log has to be worth an eighth of its rows


@dataclass(frozen=True)
class Overlap:
    """One pool's figures, for the worse of the two arms."""

    rows: int
    edge_share: float
    weight_spread: float

    @staticmethod
    def of(rows: int, white: Floats, ratios: Sequence[Floats]) -> "Overlap":
        """From the whitened states, shape (T, d), and each arm's ω."""
        distance = np.sum(white**2, axis=1).round(9)
        edge = distance > np.quantile(distance, 1 - min(EDGE, MOST_EDGE_ROWS / len(distance)))
        share = max(float(np.mean(ratio * edge)) for ratio in ratios)
        return Overlap(rows, share, max(float(np.mean(ratio**2)) for ratio in ratios))


def state_overlap(markets: Sequence[Overlap]) -> Check:
    rows = [market.rows for market in markets]
    edge = float(np.average([market.edge_share for market in markets], weights=rows))
    spread = float(np.average([market.weight_spread for market in markets], weights=rows))
    covered = edge <= MOST_EDGE_SHARE and spread <= MOST_WEIGHT_SPREAD
    finding = (
        f"Under a launch or a rollback, the state would spend up to {max(edge, 0):.0%} of its time "
        f"in the log's most extreme states, and the log is worth {1 / spread:.0%} of its rows."
    )
    if not covered:
        finding = f"A launch would take the state where the log seldom went. {finding}"
    remedy = "The estimate extrapolates. Test at a share nearer the launch's, or run a switchback."
    return Check("state_overlap", covered, finding, remedy, edge)


@dataclass(frozen=True)
class History:
    """What a pool's past, beyond its state, says of its residuals."""

    outcome_p: float  # that it predicts the outcome's
    value_p: float  # that it predicts δ
    missed: Floats  # by channel: the sum over rows of the spillover that δ still holds
    variance: Floats  # of those sums


def predicts(past: Floats, residual: Floats) -> float:
    """The p-value of a test that columns of the past, shape (T, k), predict the residual."""
    scaled = past[:, past.std(axis=0) > 1e-6].T * residual
    return chi_square(scaled.sum(axis=1), scaled @ scaled.T)


def _combined(p_values: Sequence[float]) -> float:
    """Fisher's combination."""
    statistic = -2 * sum(np.log(positive(p)) for p in p_values)
    return float(special.chdtrc(2 * len(p_values), statistic))


def state_sufficient(pools: Sequence[History], rows: int, std_error: float) -> Check:
    """Fails if the past predicts the outcome, or still carries a spillover that matters.

    That the past predicts δ is not enough. With trips that are not exponential it predicts when
    cars return, and yet a count of idle cars gives the right long-run mean.
    """
    outcome = _combined([pool.outcome_p for pool in pools])
    suspect = _combined([pool.value_p for pool in pools]) < SUSPECT
    missed = np.sum([pool.missed for pool in pools], axis=0) / rows
    spread = np.sqrt(positive(np.sum([pool.variance for pool in pools], axis=0))) / rows
    p = np.where(abs(missed) > SLIGHT * std_error, 2 * special.ndtr(-abs(missed) / spread), 1)
    carried = p.min() < (SUSPECT_ALARM if suspect else ALARM / len(p))
    finding = "Beyond the state, the past neither predicts the outcome nor carries a spillover."
    if carried:
        finding = f"Beyond the state, the past carries a further spillover (p = {p.min():.2g})."
    elif outcome < ALARM:
        finding = f"Beyond the state, the past predicts the outcome (p = {outcome:.2g})."
    remedy = (
        "The state is not complete, so the estimate may be biased. Add what is missing to state, "
        "or give end. If demand has cycles, give time as dates and times, and name weather and "
        "the like in exogenous. Or use global_effect on a switchback, which needs no state."
    )
    passed = not carried and outcome >= ALARM
    return Check("state_sufficient", passed, finding, remedy, float(min(p.min(), outcome)))


def long_pieces(ratio: float) -> Check:
    """`ratio` is √(memory × the log's rows) over a piece's rows.

    A piece's own fit has a bias of the order of its memory over its rows. All pieces share it,
    while their noise averages out.
    """
    passed = ratio <= MOST_PIECE_BIAS
    finding = (
        f"The pieces that the workers solve are {'long enough' if passed else 'too short'} for the "
        "state's memory, given the log's precision."
    )
    remedy = "The estimate may be biased. Analyse a shorter log, or leave cluster out."
    return Check("long_pieces", passed, finding, remedy, ratio)


def returning_units(soon: float) -> Check:
    """`soon` is the share of rows, beyond chance, whose unit came within the state's memory.

    Users who come back days later, and stores that are there all the time, do no harm.
    """
    finding = (
        f"{max(soon, 0):.0%} of rows, beyond chance, are quick returns: their unit was there "
        "within the state's memory."
    )
    remedy = (
        "Who is about, and what they have just taken, is then a part of the state that the log "
        "lacks, and the estimate may be biased. Give one row for each session, with the state at "
        "its start, or use global_effect on a switchback."
    )
    return Check("returning_units", soon <= MOST_RETURNS, finding, remedy, soon)
