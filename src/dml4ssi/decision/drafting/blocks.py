"""Looking for a switchback's regular blocks, in a log or in a schedule."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dml4ssi.decision.drafting import patterns
from dml4ssi.decision.drafting.clocks import Clock
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.decision.drafting.units import is_user
from dml4ssi.decision.drafting.vocabulary import Hint
from dml4ssi.design.discovery import find_design
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Design, as_switchback
from dml4ssi.errors import InputError
from dml4ssi.log import InMemory, Roles
from dml4ssi.log.build import build_log
from dml4ssi.log.roles import moment

FEWEST_BLOCKS = 8  # in each market
REGULAR = 0.6  # of the steps from one start to the next, which are the block's length


class Schedule(NamedTuple):
    export: Export
    start: Clock
    end: Profile | None
    market: Profile | None
    block: Span


def regular_design(
    export: Export, arm: Profile, clock: Clock | None, market: Profile | None
) -> Design | None:
    """The design that a run would find. Which arm is the control does not matter to its blocks."""
    with suppress(InputError):
        roles = Roles(
            treatment=arm.name,
            time=moment("time", [column.name for column in clock.columns]) if clock else None,
            market=market.name if market else None,
            control=arm.levels[0],
            treated=arm.levels[1],
        )
        log = build_log(export.table, roles, drop_missing=True, tie_order="unknown")
        return find_design(InMemory(log), None)[0]
    return None


def as_schedule(export: Export, clock: Clock | None) -> Schedule | None:
    """A table whose rows, in each market, start at regular steps or where the last one ended."""
    if clock is None or not clock.times.is_clock or clock.times.missing.any():
        return None
    if any(is_user(column) or column.hints(Hint.GAIN) for column in export.columns):
        return None
    starts = clock.times.values.astype(np.int64)
    order = np.argsort(starts, kind="stable")
    ends = [
        column
        for column in export.columns
        if column.times is not None and np.all(column.times.values > starts)
    ]
    markets = sorted(patterns.groupings(export.columns), key=lambda column: column.distinct)
    for market in (None, *markets):
        before, after = patterns.consecutive_rows(order, market)
        steps = starts[after] - starts[before]
        if len(steps) < FEWEST_BLOCKS * (market.distinct if market else 1) or steps.min() == 0:
            continue
        block = int(np.median(steps))
        tiles = any(
            end.times and np.mean(end.times.values[before] == starts[after]) > REGULAR
            for end in ends
        )
        if tiles or np.mean(steps == block) > REGULAR:
            return Schedule(export, clock, next(iter(ends), None), market, Span(block, True))
    return None


def block_length(design: Design) -> Span:
    return as_switchback(design).length or Span(1, False)
