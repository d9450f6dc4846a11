"""Noticing rows that each cover a stretch of time, as hourly totals do."""

import numpy as np

from dml4ssi.arrays import Ints
from dml4ssi.design.spans import DAY, HOUR, MINUTE, SECOND
from dml4ssi.log import Log, Parts
from dml4ssi.log.order import by_market

MOST_GAPS = 2000  # looked at in each part
JITTER, REGULAR = 0.05, 0.9  # that share of the gaps must lie this near to whole periods
ROUND = 0.02  # how far the usual gap may lie from a round length


def period_length(logs: Parts[Log]) -> int:
    """The stretch that a row covers, in microseconds: 1 for events that have exact times.

    Times that were rounded to the minute cover a minute, in just the same way.
    """
    gaps, divisors = zip(*logs.collect(_gaps), strict=True)
    seen = np.concatenate(gaps)
    if not len(seen):
        return 1
    usual = float(np.median(seen))
    lengths = (round(usual / unit) * unit for unit in (DAY, HOUR, MINUTE, SECOND, 1))
    length = next(size for size in lengths if abs(size - usual) <= ROUND * usual + 0.5)
    if np.mean(np.abs(seen / length - np.maximum(np.round(seen / length), 1)) < JITTER) >= REGULAR:
        return length
    return int(np.gcd.reduce(divisors))


def _gaps(log: Log) -> tuple[Ints, int]:
    """Some of the gaps between a market's times, and the greatest divisor of them all."""
    if log.time is None:
        return np.zeros(0, np.int64), 0
    order = by_market(log.market)
    gaps = np.diff(log.time[order])[np.diff(log.market[order]) == 0]
    gaps = gaps[gaps > 0]
    return gaps[:: len(gaps) // MOST_GAPS + 1], int(np.gcd.reduce(gaps))
