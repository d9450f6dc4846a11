"""How the variance of a rate, a count or a sparse amount moves with the effect.

The treatment is taken to add or remove events in proportion. Where it changes their number by the
fraction L, the variance of the treated arm's mean goes from V to

    (1 + L)²·V − L·(1 + L)·P

P is the variance that independent (Poisson) events would give. For a coin, that makes μ·(1 − μ)
into the same at the new rate, and for a Poisson count it moves with the mean. What covariates
explain, and what a unit's rows share, are in V. Any other outcome is taken to be shifted.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dml4ssi.arrays import Floats, positive

SPARSE = 0.5  # an amount is one of purchases, say, if at least this share of it is zero

EventKind = Literal["rate", "count", "amount"]


@dataclass(frozen=True)
class Events:
    """The events of a stretch of history."""

    kind: EventKind
    level: float  # the metric; less 1 for a rate over a half, whose zeros are the events
    poisson_variance: float  # of the metric over all rows

    @staticmethod
    def of(kind: EventKind, y: Floats, weight: Floats, denominator: Floats | None) -> "Events":
        size = positive(weight.sum() if denominator is None else weight @ denominator)
        if kind == "rate" and denominator is None and weight @ y > size / 2:
            y = y - 1
        squares = y if kind == "count" else y**2  # a count's events are each of size 1
        return Events(kind, float(weight @ y / size), float(weight @ squares / size**2))

    @property
    def room(self) -> tuple[float, float]:
        """The least and the greatest effect that there can be."""
        if self.level < 0:
            return -1 - self.level, -self.level
        return -self.level, 1 - self.level if self.kind == "rate" else np.inf

    def poisson_share(self, variance: float, probability: float) -> float:
        """P/V, given the variance of the effect. Only a rate's can exceed 1."""
        share = self.poisson_variance / (probability * (1 - probability) * variance)
        return share if self.kind == "rate" else min(share, 1)

    @property
    def plain_share(self) -> float:
        """P/V of independent rows, for an estimate whose variance is not a sum over the rows."""
        return 1 / (1 - abs(self.level)) if self.kind == "rate" else 1


def event_kind(y: Floats, *, is_ratio: bool) -> EventKind | None:
    """What the outcome counts, if anything. An amount may grow with its ratio's denominator."""
    if y.min() != 0:
        return None
    if y.max() == 1 and not is_ratio and np.all(y == y.round()):
        return "rate"
    if np.any(y == 1) and np.all(y == y.round()):
        return "count"
    return "amount" if np.mean(y == 0) >= SPARSE and not is_ratio else None


def error_ratio(lift: float, poisson_share: float, probability: float) -> float:
    """The standard error with this lift in the events, over that with none.

    The treated arm holds the share 1 − `probability` of the variance.
    """
    treated = max((1 + lift) * (1 + lift - lift * poisson_share), 0)
    return float(np.sqrt(probability + (1 - probability) * treated))
