"""Whether a few rows dominate the scores."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.inference.result import Check

DOMINANT_ROWS = 3
MOST_SHARE = 0.4  # of the variation; a short log is allowed more, as its rows are few
LAGS = np.unique(np.geomspace(1, 4096, 25).round().astype(int))


@dataclass(frozen=True)
class ScoreSums:
    """Of the scores' deviations from their mean."""

    rows: int
    squares: float
    largest: list[float]  # of the squares
    products: Floats  # at each of the LAGS, for the plot

    @staticmethod
    def of(scores: Floats) -> "ScoreSums":
        centred = scores - scores.mean() if len(scores) else scores
        squares, top = centred**2, max(len(scores) - DOMINANT_ROWS, 0)
        largest = np.partition(squares, top)[top:].tolist() if len(scores) else []
        products = np.array([np.einsum("i,i", centred[k:], centred[:-k]) for k in LAGS])
        return ScoreSums(len(scores), float(squares.sum()), largest, products)


def dominance(sums: ScoreSums) -> Check:
    share = sum(sorted(sums.largest)[-DOMINANT_ROWS:]) / sums.squares if sums.squares > 0 else 0.0
    return Check(
        "dominant_rows",
        share < min(MOST_SHARE + 20 / sums.rows, 0.9),
        f"The {DOMINANT_ROWS} most extreme rows carry {share:.0%} of the scores' variation.",
        "When a few rows dominate, the interval cannot be trusted. Look for errors among the "
        "largest of result.scores, or log more. cap (--cap) also works for a long-tailed outcome, "
        "but the effect is then on the capped outcome.",
        share,
    )
