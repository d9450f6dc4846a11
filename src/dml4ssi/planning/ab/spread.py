"""How an A/A test's estimate would spread over other coins, from the scores of one draw."""

from typing import NamedTuple

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, positive
from dml4ssi.inference.result import Result


class Spread(NamedTuple):
    std_error: float
    as_drawn: float  # the standard error that these coins show, which the interval follows
    skewness: float = 0
    correlation: float = 0  # the intraclass correlation ρ of the rows that share a coin
    roughness: float = 0  # the squared relative error of the variance, from these rows' luck


def spread_of(result: Result, coin: Ints, is_treated: Mask, probability: float) -> Spread:
    """`coin` and `is_treated` have an entry for each row that has an outcome.

    The centred scores of one coin add up to e/p if it was treated, and else to −e/(1 − p), where e
    is its rows' residual. Over the coins, n times the estimate then has the cumulants

        κ₂ = Σe² / (p·(1 − p)),    κ₃ = Σe³·(1 − 2p) / (p·(1 − p))²

    Each e² is divided by 1 less the coin's share of the rows, for the centring.
    """
    scores = result.scores - result.scores.mean()
    rows, sizes = len(scores), np.bincount(coin).astype(np.float64)
    if result.effect != "direct" or rows != len(coin):
        # The long-run effect scores transitions, which need not be the rows in their order.
        independent = float(scores.std() / rows**0.5)
        std_error = independent if sizes.max() == 1 else result.std_error
        design_effect = std_error**2 / positive(independent**2)
        return Spread(std_error, std_error, correlation=_correlation(design_effect, sizes))

    residuals = scores * np.where(is_treated, probability, probability - 1)
    by_coin, leverage = np.bincount(coin, residuals), positive(1 - sizes / rows)
    squares, balance = np.sum(by_coin**2 / leverage), probability * (1 - probability)
    skewness = np.sum(by_coin**3) / positive(squares**1.5) * (1 - 2 * probability) / balance**0.5
    shares = by_coin**2 / positive(by_coin @ by_coin)
    return Spread(
        std_error=float(np.sqrt(squares / balance) / rows),
        as_drawn=float(np.sqrt(np.sum(np.bincount(coin, scores) ** 2 / leverage)) / rows),
        skewness=float(skewness),
        correlation=_correlation(squares / positive(residuals @ residuals), sizes),
        roughness=float(max(shares @ shares - 1 / len(shares), 0)),
    )


def _correlation(design_effect: float, sizes: Floats) -> float:
    """From Kish's design effect, 1 + ρ·(Σn²/Σn − 1)."""
    excess_size = sizes @ sizes / sizes.sum() - 1
    return float(np.clip((design_effect - 1) / excess_size, 0, 1)) if excess_size else 0
