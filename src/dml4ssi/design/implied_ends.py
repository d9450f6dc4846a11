"""Where the blocks end, in a schedule that lists only their starts."""

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.design.spans import Span
from dml4ssi.errors import InputError, TooShort, counted
from dml4ssi.remarks import Remark

# Where this share of the blocks have one length, a longer wait for the next start is a night or a
# missing row, whose arm is unknown. A schedule of mixed lengths has no such majority.
REGULAR_SHARE = 0.75
LONGEST_BLOCK = 1.5  # of that length; a clock change stretches a day by less


def implied_ends(
    start: Ints, market: pl.Series | None, length: Span | None, *, clock: bool
) -> tuple[Ints, tuple[Remark, ...]]:
    """A block lasts until its market's next. The last, and one before a gap, has the usual length.

    A note says so, unless that length is stated.
    """
    if length is not None and length.clock != clock:
        raise InputError(
            f"block ({length}) and the schedule's starts must both be counted in rows, or both in "
            "clock time."
        )
    wait = waits(start, market)
    known = wait[wait > 0]
    if length is None and not len(known):
        raise TooShort(
            "The schedule has one start for each market, and no ends. Give it a column end, or "
            "the blocks' length in block (--block)."
        )
    usual = length or Span(int(np.quantile(known, 0.5, method="lower")), clock)
    regular = length is not None or np.mean(known == usual.size) >= REGULAR_SHARE
    before_gap = regular & (wait > LONGEST_BLOCK * usual.size)
    end = start + np.where(before_gap | (wait == 0), usual.size, wait)
    if length is not None:
        return end, ()
    text = (
        "The schedule has no column end, so each block is taken to last until its market's next, "
        f"and the last one for {usual}."
    )
    if before_gap.any():
        text += (
            f" Where the next is much further off, as after {counted(before_gap.sum(), 'block')}, "
            f"only the first {usual} has a known arm. If such blocks lasted longer, add their ends."
        )
    return end, (Remark("schedule_ends", text),)


def waits(start: Ints, market: pl.Series | None) -> Ints:
    """From each start to its market's next later one, or 0 if there is none."""
    rows = pl.DataFrame({"start": start}).with_columns(
        market=pl.lit("") if market is None else market.fill_null("")
    )
    wait = (pl.col("start").shift(-1) - pl.col("start")).over("market").fill_null(0)
    distinct = rows.unique().sort("start").with_columns(wait=wait)
    return rows.join(distinct, ["market", "start"], maintain_order="left")["wait"].to_numpy()
