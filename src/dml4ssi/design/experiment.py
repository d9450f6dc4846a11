"""A design laid over a log and checked against it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design import boundaries
from dml4ssi.design.blocks import Blocks, place_text, positions
from dml4ssi.design.coins import independent_markets, require_alternation
from dml4ssi.design.exposure import Coins
from dml4ssi.design.periods import period_length
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Alternating, Design, Switchback, as_switchback, in_clock_time
from dml4ssi.design.timetable import parse_instant, read_schedule, require_same_clock
from dml4ssi.errors import InputError, require_between, require_whole
from dml4ssi.log import CONTROL, OTHER, TREATED, UNKNOWN, Log, Parts
from dml4ssi.log.order import even_bins
from dml4ssi.log.parts import Grouped, by_group, every_group
from dml4ssi.read.table import Reading
from dml4ssi.records import add_up, stack

MOST_BLOCKS_OF_CARRYOVER = 20


@dataclass(frozen=True)
class Experiment:
    """Arrays have one entry for each block."""

    blocks: Blocks
    coins: Coins
    carryover: int
    rows: Floats
    period: Ints  # on the clock that the markets share
    typical: int  # a block's length, in the design's unit
    independent: bool  # the log shows that each market has its own coins
    notes: tuple[str, ...]

    @property
    def period_rows(self) -> Floats:
        return np.bincount(self.period, self.rows).astype(np.float64)

    @property
    def bins(self) -> tuple[Ints, int]:
        """Each block's bin for the variance, and their number. A coin's rows share a bin."""
        return even_bins(self.period, int(self.period.max()) + 1)

    def require_reach(self, carryover: Span) -> None:
        if carryover.size > MOST_BLOCKS_OF_CARRYOVER * self.typical:
            raise InputError(
                f"A carryover of {carryover} spans over {MOST_BLOCKS_OF_CARRYOVER} blocks, so "
                "hardly any window has one arm throughout. Check its unit, or lengthen the blocks."
            )


def lay_out(
    logs: Parts[Log], head: Log, design: Design, carryover: Span, reading: Reading
) -> Experiment:
    """Find the blocks, give each its arm, and refuse a log that contradicts the design.

    `head` is any part of the log, and supplies its labels.
    """
    stated = as_switchback(design)
    blocks, probability, notes = _blocks(logs, head, stated, carryover, reading)
    if carryover.size and carryover.clock != blocks.clock:
        raise InputError(
            f"The carryover ({carryover}) and the blocks must both be counted in rows, or both in "
            'clock time (such as "20m" and "1h").'
        )
    sums = add_up(logs.collect(partial(_block_sums, blocks)))
    rows, rank, *arms = (every_group(s, len(blocks)) for s in (sums.rows, sums.rank, *sums.arms))
    blocks = _with_arms(logs, blocks, np.stack(arms), scheduled=stated.schedule is not None)
    control = stated.control_probability or 1 - probability
    if stated.control_probability is None and (blocks.arm == OTHER).any():
        control = probability
        if probability >= 0.5:
            raise InputError(
                "With more than two arms, give the treated arm's chance as probability and the "
                "control arm's as control_probability (--probability, --control-probability)."
            )
        notes.append(f"The control arm's chance is taken to be the treated arm's, {control:.3g}.")
    typical = _weighted_median(blocks.end - blocks.start, rows)
    period = _periods(blocks, rows, rank, typical)
    alternating = isinstance(design, Alternating)
    coins = Coins(probability, control, typical if stated.random_start else None, alternating)
    independent = not alternating and independent_markets(blocks, period)
    if alternating:
        require_alternation(blocks)
        if carryover.size >= typical:
            raise InputError("With alternating arms, the carryover must be shorter than a block.")
    return Experiment(blocks, coins, carryover.size, rows, period, typical, independent, (*notes,))


def _blocks(
    logs: Parts[Log], head: Log, design: Switchback, carryover: Span, reading: Reading
) -> tuple[Blocks, float, list[str]]:
    if design.schedule is not None:
        blocks, recorded = read_schedule(design.schedule, head, reading)
        if recorded is not None:
            require_between("The schedule's probability", recorded, 0, 1)
            if design.probability not in (0.5, recorded):
                raise InputError(
                    f"The schedule records probability {recorded:g}, not {design.probability:g}."
                )
        return blocks, recorded or design.probability, []
    length, clock = design.length, in_clock_time(design, carryover)
    runs = stack(logs.collect(partial(boundaries.runs_of, clock=clock))).merged()
    if length is not None:
        start = None if design.start is None else _start(design.start, clock, head, reading)
        return boundaries.regular_blocks(runs, length, start), design.probability, []
    flags = not clock and boundaries.marks_starts(runs)
    note = f"Column {design.block_column!r} is read as true wherever a new block starts."
    blocks = boundaries.labelled_blocks(runs, clock, flags, period_length(logs) if clock else 1)
    return blocks, design.probability, [note] * flags


def _start(start: object, clock: bool, head: Log, reading: Reading) -> int:
    if clock:
        moment = parse_instant("start", start, reading)
        require_same_clock("start", moment, head)
        return int(moment.values[0])
    row = int(start) if isinstance(start, str) and start.isdecimal() else start
    require_whole("start", row, 0)
    return int(str(row))


@dataclass(frozen=True)
class _BlockSums:
    rows: Grouped
    rank: Grouped
    arms: tuple[Grouped, ...]  # rows of each arm, in the order of the arms' codes


def _block_sums(blocks: Blocks, log: Log) -> _BlockSums:
    position = positions(log, blocks.clock)
    block = blocks.find(log.market, position)
    outside = np.flatnonzero((block < 0) & (log.arm != UNKNOWN))
    if len(outside):
        raise InputError(
            f"{len(outside):,} rows lie outside the schedule, first row "
            f"{log.row[outside[0]] + 1:,} ({place_text(position[outside[0]], blocks.clock)}). "
            "Remove them, or extend the schedule. A block holds its start but not its end."
        )
    inside = block >= 0
    total, arm = partial(by_group, block[inside]), log.arm[inside]
    arms = tuple(total(arm == code) for code in (CONTROL, TREATED, OTHER))
    return _BlockSums(total(), total(log.rank[inside]), arms)


def _with_arms(logs: Parts[Log], blocks: Blocks, counts: Floats, *, scheduled: bool) -> Blocks:
    if not scheduled:
        arm = np.where(counts.any(axis=0), counts.argmax(axis=0), UNKNOWN).astype(np.int8)
        blocks = replace(blocks, arm=arm)
    wrong = int(counts.sum() - counts[np.arange(3)[:, None] == blocks.arm[:, None].T].sum())
    if not wrong:
        return blocks

    def contradicting(log: Log) -> Ints:
        stated = blocks.arm[blocks.find(log.market, positions(log, blocks.clock))]
        return np.sort(log.row[(log.arm != UNKNOWN) & (log.arm != stated)])[:1]

    first = int(np.concatenate(logs.collect(contradicting))[0]) + 1
    fault = "the schedule" if scheduled else "the rest of their block"
    raise InputError(
        f"The log contradicts the design: the treatment of {wrong:,} rows differs from {fault}, "
        f"first in row {first:,}. Check the design, the markets and the time zone."
    )


def _weighted_median(values: Ints | Floats, weights: Floats) -> int:
    order = np.argsort(values)
    return int(values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)])


def _periods(blocks: Blocks, rows: Floats, rank: Floats, typical: int) -> Ints:
    """Number the blocks along the common clock, so that those of one moment share a number."""
    single = blocks.market[0] == blocks.market[-1]
    starts, period = np.unique(blocks.start, return_inverse=True)
    if single or (blocks.clock and len(starts) < 1.5 * np.ptp(starts) / typical + 2):
        return period
    if blocks.clock:
        return (blocks.start - int(starts[0])) // typical
    # Markets of different sizes pass through their blocks at different speeds.
    size = np.bincount(blocks.market, rows)[blocks.market]
    reach = _weighted_median(typical * rows.sum() / size, rows)
    return (rank / np.maximum(rows, 1) // reach).astype(np.int64)
