"""Whether the logged state is enough, and whether the log went where a launch would."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.signal import lfilter

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import chi_square

ALARM = 0.01  # above the other checks', since the estimate rests on this one assumption
MEMORIES = (0.0, 0.9, 0.99)  # of the moving averages: about 1, 10 and 100 rows
MOST_REMEMBERED = 7  # series: the outcome, the treatment and five states
EDGE, MOST_EDGE_ROWS = 0.01, 1000  # the log's most extreme states, as a share and in rows
MOST_EDGE_SHARE = 0.1  # of a launch's time
MOST_WEIGHT_SPREAD = 8.0  # the mean of ω²: the log has to be worth an eighth of its rows


@dataclass(frozen=True)
class Overlap:
    """One market's figures, for the worse of the two arms."""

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


def history_test(series: Sequence[Floats], rows: Ints, basis: Floats, residual: Floats) -> float:
    """A test of whether the series' past, beyond the basis, predicts these rows' residuals."""
    past = np.column_stack(series[:MOST_REMEMBERED])
    past = (past - past.mean(axis=0)) / positive(past.std(axis=0))
    history = np.hstack([lfilter([0, 1 - m], [1, -m], past, axis=0) for m in MEMORIES])[rows]
    beyond = history - basis @ (basis.T @ history / len(basis))
    scaled = beyond[:, beyond.std(axis=0) > 1e-6].T * residual
    return chi_square(scaled.sum(axis=1), scaled @ scaled.T)


def state_sufficient(p_values: Sequence[float]) -> Check:
    """Fisher's combination of the markets' history tests."""
    statistic = -2 * sum(np.log(positive(p)) for p in p_values)
    p = float(special.chdtrc(2 * len(p_values), statistic))
    found = "predicts" if p < ALARM else "does not predict"
    finding = f"Beyond the logged state, earlier history {found} the residuals (p = {p:.2g})."
    remedy = (
        "The logged state is not enough, so part of the spillover is missed. Add what is "
        "missing to state, or run a switchback."
    )
    return Check("state_sufficient", p >= ALARM, finding, remedy, p)
