"""The time that a table of events covers, from a summary of each of its days."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from dml4ssi.design.spans import DAY
from dml4ssi.read.parse.times import Times

# A silence is more than chance once it outlasts a night and a day, and so many of the mean gaps
# between events. Were events Poisson, the latter alone would have a chance of e⁻²⁰.
QUIET_TIME, QUIET_GAPS = 3 * DAY // 2, 20
MOST_STRAY = 0.01  # of the events; more after a silence are part of the table


class Extent(NamedTuple):
    first: int
    last: int
    longest_quiet: float  # that chance allows


def day_summary(times: Times) -> pl.DataFrame:
    """For each day, its number of events and the times of the first and the last."""
    time = pl.col("time")
    known = pl.DataFrame({"time": times.values[~times.missing]})
    by_day = known.group_by(day=time // DAY)
    return by_day.agg(events=pl.len(), first=time.min(), last=time.max()).drop("day")


def extent_of(summaries: Sequence[pl.DataFrame]) -> Extent | None:
    """Without a few events far from the rest, such as those with a stand-in date."""
    if not any(summary.height for summary in summaries):
        return None
    days = pl.concat(summaries).sort("first")
    events, first = days["events"].to_numpy(), days["first"].to_numpy()
    last = np.maximum.accumulate(days["last"].to_numpy())
    total, so_far = int(events.sum()), np.cumsum(events)
    lower, upper = np.searchsorted(so_far, [total / 4, 3 * total / 4])
    mean_gap = (last[upper] - first[lower]) / events[lower : upper + 1].sum()
    longest_quiet = QUIET_TIME + QUIET_GAPS * float(mean_gap)

    silence_follows = first[1:] - last[:-1] > longest_quiet
    few = max(MOST_STRAY * total, 1)
    openings = np.flatnonzero(silence_follows & (so_far[:-1] <= few)) + 1
    endings = np.flatnonzero(silence_follows & (total - so_far[:-1] <= few))
    ending = int(endings.min(initial=len(last) - 1))
    opening = min(int(openings.max(initial=0)), ending)
    return Extent(int(first[opening]), int(last[ending]), longest_quiet)
