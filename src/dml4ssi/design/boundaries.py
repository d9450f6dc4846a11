"""Finding a switchback's block boundaries from the runs of equal treatment in its log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.blocks import Blocks, positions, without_gaps
from dml4ssi.design.spans import DAY, HOUR, MINUTE, SECOND, Span
from dml4ssi.errors import InputError
from dml4ssi.log import UNKNOWN, Log
from dml4ssi.log.extent import Intervals
from dml4ssi.log.order import by_market, changes
from dml4ssi.records import RowWise

MOST_BLOCKS = 20_000_000
FIND_IT = "Or leave out the design, to have it found from the log."
MOST_WRONG = 0.02  # the share of the rows whose arm may differ from the rest of their block's
ROUND_TIMES = (DAY, HOUR, 30 * MINUTE, 15 * MINUTE, 5 * MINUTE, MINUTE, SECOND, 1)


@dataclass(frozen=True)
class Runs(RowWise):
    """Stretches of a market's rows with one arm, block label and clock offset, and no pause."""

    market: Ints
    arm: Ints
    label: Ints
    offset: Ints
    era: Ints  # how many pauses came before
    row: Ints  # of the run's first row in the user's table
    first: Ints
    last: Ints
    rows: Ints
    pauses: Intervals

    def merged(self) -> "Runs":
        """Neighbours that are alike, joined."""
        runs = self.take(by_market(self.market))
        opens = changes(runs.market, runs.arm, runs.label, runs.offset, runs.era)
        rows = np.bincount(opens.cumsum() - 1, runs.rows).astype(np.int64)
        return replace(runs.take(opens), last=runs.last[np.roll(opens, -1)], rows=rows)

    @property
    def lasted(self) -> int:
        """The sum of the markets' lengths, without the pauses."""
        opens = changes(self.market, self.era)
        return int(np.sum(self.last[np.roll(opens, -1)] - self.first[opens], dtype=np.float64))

    @property
    def switches(self) -> Ints:
        """The runs whose arm differs from that of the run before."""
        return np.flatnonzero(changes(self.arm) & ~changes(self.market))


def runs_of(log: Log, clock: bool) -> Runs:
    position, zero = positions(log, clock), np.zeros(len(log), np.int8)
    label = zero if log.block_label is None else log.block_label
    offset = zero if log.offset is None or not clock else log.offset
    pauses = log.pauses if clock else Intervals()
    era = np.searchsorted(pauses.start, position, "right") if len(pauses) else zero
    rows = Runs(
        log.market, log.arm, label, offset, era, log.row, position, position, zero + 1, pauses
    )
    return (rows.take(log.arm != UNKNOWN) if (log.arm == UNKNOWN).any() else rows).merged()


@dataclass(frozen=True)
class Grid:
    """Boundaries at one spacing."""

    origins: Sequence[int]  # a boundary of each market
    local: bool  # they keep to the local clock, which daylight saving moves
    wrong: float  # about how many rows differ from the rest of their block


def few_wrong(wrong: float, rows: float, blocks: float) -> bool:
    """Whether so many rows can be stray flags. A block's only row cannot disagree with it."""
    return wrong <= max(MOST_WRONG * (rows - blocks), 1.0 * (rows > 4 * blocks))


def regular_blocks(runs: Runs, length: Span, start: int | None) -> Blocks:
    """Blocks of one length that cover the runs, with their arms still unknown."""
    grid = fit_grid(runs, length, start)
    if grid is None:
        raise _misfit(runs, length, start)
    if runs.lasted // length.size > MOST_BLOCKS:
        raise InputError(f"Blocks of {length} would number over {MOST_BLOCKS:,}. Check block.")
    return _grid(_markets(runs), grid.origins, length, grid.local)


def fit_grid(runs: Runs, length: Span, start: int | None = None) -> Grid | None:
    """The plainest boundaries that explain the runs, but for a few rows.

    They keep to elapsed time, or failing that to the local clock. Markets share their boundaries
    unless the log shows that each has its own.
    """
    markets, best = _markets(runs), None
    clocks = (False, True) if np.ptp(runs.offset) else (False,)
    for groups in ([runs], markets) if start is None and markets[1:] else ([runs],):
        for local in clocks:
            found = [*takewhile(bool, (_origin(group, length, local, start) for group in groups))]
            if len(found) == len(groups):
                origins, wrong = zip(*filter(None, found), strict=True)
                if best is None or 2 * sum(wrong) < best.wrong:
                    best = Grid(origins * (len(markets) // len(groups)), local, sum(wrong))
                if not best.wrong:
                    return best
    return best


def _markets(runs: Runs) -> list[Runs]:
    edges = np.append(np.flatnonzero(changes(runs.market)), len(runs.market))
    return [runs.take(slice(a, b)) for a, b in pairwise(edges)]


def arcs(runs: Runs, size: int, local: bool) -> tuple[Ints, Ints, Ints]:
    """Each switch that limits the boundaries: one of them lies in (after − width, after]."""
    at = runs.switches
    shift = runs.offset.astype(np.int64) * local
    after = runs.first[at] + shift[at]
    width = after - runs.last[at - 1] - shift[at - 1]
    tight = (width < size) & (shift[at] == shift[at - 1])
    return at[tight], after[tight], width[tight]


def _most_agreed(after: Ints, width: Ints, size: int) -> int:
    """The end of an arc that lies in the most other arcs, going round a circle of this size."""
    high = after % size
    highs, lows = np.sort(high), np.sort(high - width)
    inside = sum(np.searchsorted(lows, c) - np.searchsorted(highs, c) for c in (high, high - size))
    return int(after[np.argmax(inside)])


def _origin(runs: Runs, length: Span, local: bool, start: int | None) -> tuple[int, float] | None:
    """The roundest boundary that leaves the fewest rows in the wrong block, and their number."""
    _, after, width = arcs(runs, length.size, local)
    offset = int(runs.offset[0])
    if start is not None:
        tries = [start + offset * local]
    elif not length.clock:
        tries = [0, *([_most_agreed(after, width, length.size)] if len(after) else [])]
    else:
        seen = _most_agreed(after, width, length.size) if len(after) else int(runs.first[0])
        tries = [seen - (seen + offset * (not local)) % unit for unit in ROUND_TIMES]
    for origin in tries:
        if np.all((after - origin) % length.size < width):
            return origin, 0.0
    counts = {o: _arm_counts(runs, length.size, local, o) for o in dict.fromkeys(tries)}
    wrong = {o: float(np.sum(n.sum(axis=1) - n.max(axis=1))) for o, n in counts.items()}
    origin = min(wrong, key=lambda o: round(wrong[o]))
    inside = np.maximum((runs.last - runs.first) / length.size - 1, 1e-9)  # blocks within one run
    filled = len(counts[origin]) - inside @ np.expm1(-np.maximum(runs.rows - 2, 0) / inside)
    fits = few_wrong(wrong[origin], runs.rows.sum(), filled)
    return (origin, wrong[origin]) if fits else None


def _arm_counts(runs: Runs, size: int, local: bool, origin: int) -> Floats:
    """The rows of each arm in the blocks where runs start or end, if a run's are evenly spread."""
    shift = runs.offset.astype(np.int64) * local - origin
    (opening, since), (closing, until) = (divmod(x + shift, size) for x in (runs.first, runs.last))
    inner, cut = (runs.rows - 2) / np.maximum(runs.last - runs.first, 1), opening < closing
    early = np.where(cut, 1 + inner * (size - since), runs.rows)
    rows = np.column_stack([early, cut * (1 + inner * until)]).ravel()
    block = changes(np.repeat(runs.market, 2), np.column_stack([opening, closing]).ravel()).cumsum()
    cell = 3 * (block - 1) + np.repeat(runs.arm, 2)
    return np.bincount(cell, rows, 3 * block[-1]).astype(np.float64).reshape(-1, 3)


def _misfit(runs: Runs, length: Span, start: int | None) -> InputError:
    at, after, width = arcs(runs, length.size, False)
    origin = _most_agreed(after, width, length.size) if start is None else start
    bad = runs.row[at[(after - origin) % length.size >= width]]
    remedy = (
        "Check block, start, time and market, or give a schedule. Times without a zone go wrong "
        "where the clocks change: export them with their offsets."
        if length.clock
        else "Check block, start, time and market. If rows are missing or blocks vary in length, "
        "use block_column (--block-column)."
    )
    return InputError(
        f"The log contradicts the design: with blocks of {length}, the treatment changes inside a "
        f"block {len(bad):,} times, first in row {int(bad.min()) + 1:,}. {remedy} {FIND_IT}"
    )


def _grid(markets: Sequence[Runs], origins: Sequence[int], length: Span, local: bool) -> Blocks:
    size = length.size
    edges = []
    for runs, origin in zip(markets, origins, strict=True):
        shift = runs.offset.astype(np.int64) * local
        opens = changes(runs.era)
        eras = zip(
            (runs.first + shift)[opens], (runs.last + shift)[np.roll(opens, -1)], strict=True
        )
        grid = np.concatenate(
            [np.arange(a - (a - origin) % size, b + size + 1, size) for a, b in eras]
        )
        following = np.searchsorted(np.maximum.accumulate(runs.last + shift), grid)
        grid = np.unique(grid - shift[np.minimum(following, len(shift) - 1)])
        edges.append(grid if length.clock else np.maximum(grid, 0))
    market = np.repeat([runs.market[0] for runs in markets], [len(e) - 1 for e in edges])
    start, end = np.concatenate([e[:-1] for e in edges]), np.concatenate([e[1:] for e in edges])
    arm = np.full(len(start), UNKNOWN, np.int8)
    return Blocks(market, start, end, arm, length.clock, markets[0].pauses)


def marks_starts(runs: Runs) -> bool:
    """Whether a true/false block column flags each block's first row, instead of naming it."""
    if runs.label.max() != 1 or runs.label.min() != 0:
        return False
    flagged, lengths = runs.label == 1, runs.last - runs.first + 1
    return bool(
        flagged[runs.switches].all()
        and np.median(lengths[flagged]) == 1
        and lengths[flagged].mean() < lengths[~flagged].mean()
    )


def labelled_blocks(runs: Runs, clock: bool, flags: bool, period: int) -> Blocks:
    """Blocks that start where the label changes, or with `flags` at every row labelled true.

    In clock time the labels do not say where between two rows a block ended, so that time is
    given an unknown arm. Each row covers a `period`.
    """
    opens = changes(runs.market, runs.label, runs.era)
    if flags:
        lengths = np.where(runs.label == 1, runs.last - runs.first + 1, 1)
        runs = runs.take(np.repeat(np.arange(len(lengths)), lengths))
        step = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        opens, first = changes(runs.market) | (runs.label == 1), runs.first + step
        last = np.where(runs.label == 1, first, runs.last)
    else:
        first, last = runs.first, runs.last
    market, start, end = runs.market[opens], first[opens], last[np.roll(opens, -1)] + period
    end[:-1] = np.where(market[1:] == market[:-1], np.minimum(end[:-1], start[1:]), end[:-1])
    blocks = without_gaps(market, start, end, np.full(len(start), UNKNOWN, np.int8), clock)
    return replace(blocks, pauses=runs.pauses)


def observed_blocks(runs: Runs, clock: bool) -> Blocks:
    """Each run as a block that lasts until the next: the treatment path, with no design."""
    end = np.where(np.roll(changes(runs.market), -1), runs.last + 1, np.roll(runs.first, -1))
    return Blocks(runs.market, runs.first, end, runs.arm, clock)
