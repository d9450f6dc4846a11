"""A design laid over a log and checked against it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dml4ssi.arrays import Floats, Ints, weighted_median
from dml4ssi.design import boundaries
from dml4ssi.design.arms import FilledBlocks, fill_blocks
from dml4ssi.design.blocks import Blocks
from dml4ssi.design.exposure import AssignmentMechanism, block_reached
from dml4ssi.design.independence import independent_markets
from dml4ssi.design.periods import period_length
from dml4ssi.design.restrictions import (
    alternating_mechanism,
    balanced_across_markets,
    balanced_in_strata,
)
from dml4ssi.design.spans import Span
from dml4ssi.design.strata import stratifications
from dml4ssi.design.switchback import (
    ACROSS_MARKETS,
    Alternating,
    Design,
    Switchback,
    as_switchback,
    in_clock_time,
)
from dml4ssi.design.timetable import (
    Recorded,
    parse_instant,
    require_same_clock,
    scheduled_blocks,
    timetable_of,
)
from dml4ssi.errors import InputError, require_between, require_whole
from dml4ssi.log import OTHER, Log, Observations, Parts
from dml4ssi.log.jobs import long_job
from dml4ssi.log.order import MOST_BINS, changes, even_bins
from dml4ssi.read.table import Reading
from dml4ssi.records import stack
from dml4ssi.remarks import Remark

MOST_BLOCKS_OF_CARRYOVER = 20
# A balanced stratum of up to this many blocks is one randomization cluster. In a longer one, a
# block's arm says little of the next.
MOST_CLUSTERED_BLOCKS = 4


@dataclass(frozen=True)
class JobTimes:
    """For rows that last: times on the scale of their starts and ends."""

    block_end: Floats
    long_job: float  # the length of one

    @property
    def blocks(self) -> float:
        """A long job's length in blocks."""
        lengths = np.diff(self.block_end[np.isfinite(self.block_end)])
        lengths = lengths[lengths > 0]
        return self.long_job / float(np.median(lengths)) if len(lengths) else 0.0


@dataclass(frozen=True)
class Experiment:
    """A switchback as it ran. Arrays have one entry for each block."""

    blocks: Blocks
    mechanism: AssignmentMechanism
    carryover: int
    rows: Floats
    period: Ints  # on the clock that the markets share
    block_length: int  # the typical one, in rows or microseconds as the design counts it
    independent: bool  # the log shows that each market has its own coins
    notes: tuple[Remark, ...]
    warnings: tuple[Remark, ...] = ()
    ends: JobTimes | None = None

    @property
    def period_rows(self) -> Floats:
        return np.bincount(self.period, self.rows).astype(np.float64)

    @cached_property
    def randomization_cluster(self) -> Ints:
        """Each block's period, but one number for blocks whose arms give each other away."""
        strata = self.mechanism.strata
        if self.mechanism.alternating and not strata:
            return self.period // 2
        if strata and self.mechanism.alternating:
            most_pairs = strata.size // 2 + 1  # in a stratum
            return strata.number * most_pairs + strata.place // 2
        if strata and strata.size <= MOST_CLUSTERED_BLOCKS:
            return strata.number
        return self.period

    @cached_property
    def draw(self) -> Ints:
        """The randomization clusters, with each market's numbered apart."""
        if self.randomization_cluster is self.period:
            return np.arange(len(self.blocks))
        return np.asarray(changes(self.blocks.market, self.randomization_cluster).cumsum() - 1)

    @cached_property
    def bins(self) -> tuple[Ints, int]:
        """Each block's bin for the variance, and the number of bins.

        A randomization cluster's blocks share a bin. Alternating blocks do not: a slow shock
        cancels between neighbours, and summing each pair would alias it back into the frequencies
        that the variance reads.
        """
        cluster = self.period if self.mechanism.alternating else self.randomization_cluster
        if cluster.max() >= MOST_BINS:  # clusters have to share bins, so only those with rows count
            occupied = np.unique(cluster[self.rows > 0])
            cluster = np.minimum(np.searchsorted(occupied, cluster), len(occupied) - 1)
        return even_bins(cluster, int(cluster.max()) + 1)

    def ahead(self, observations: Observations, block: Ints) -> tuple[Ints, ...]:
        """For observations that last: the block in which each ended, and a long job would have."""
        if self.ends is None:
            return ()
        job_start, job_end = observations.job
        reached = partial(block_reached, self.blocks, self.ends.block_end, block)
        return reached(job_end), reached(job_start + self.ends.long_job)

    def conditional_on_boundaries(self) -> "Experiment":
        """Conditional on where the blocks' boundaries fell, even if that was drawn too."""
        return replace(self, mechanism=replace(self.mechanism, random_start=None))

    def require_carryover_fits(self, carryover: Span) -> None:
        if carryover.size > MOST_BLOCKS_OF_CARRYOVER * self.block_length:
            raise InputError(
                f"A carryover of {carryover} spans over {MOST_BLOCKS_OF_CARRYOVER} blocks, so "
                "hardly any window has one arm throughout. Check its unit, or lengthen the blocks."
            )

    def with_carryover(self, carryover: Span) -> "Experiment":
        """The experiment with this carryover, if it leaves any window that has one arm."""
        self.require_carryover_fits(carryover)
        if self.mechanism.alternating and carryover.size >= self.block_length:
            raise InputError("With alternating arms, the carryover must be shorter than a block.")
        return replace(self, carryover=carryover.size)


def build_experiment(
    logs: Parts[Log], head: Log, design: Design, carryover: Span, reading: Reading
) -> Experiment:
    """Find the blocks, give each its arm, and refuse a log that contradicts the design.

    `head` is any part of the log, and supplies its labels.
    """
    stated = as_switchback(design)
    blocks, recorded, notes = _blocks(logs, head, stated, carryover, reading)
    if carryover.size and carryover.clock != blocks.clock:
        raise InputError(
            f"The carryover ({carryover}) and the blocks must both be counted in rows, or both in "
            'clock time (such as "20m" and "1h").'
        )
    filled = fill_blocks(logs, blocks, scheduled=stated.schedule is not None)
    block_length = weighted_median(blocks.end - blocks.start, filled.rows)
    blocks = filled.blocks
    period = periods_of(filled, block_length)
    treated, control = _arm_probabilities(stated, recorded, blocks, notes)
    random_start = block_length if stated.random_start else None
    mechanism = AssignmentMechanism(treated, control, random_start)

    first_block = None if stated.schedule is None else 0  # of a stratum, where that is known
    if stated.start is not None:
        start = _parse_start(stated.start, blocks.clock, head, reading)
        first_block = int(np.argmin(np.abs(blocks.start - start)))
    stratify = partial(stratifications, blocks, block_length, filled.offset, opens=first_block)
    length = stated.length or Span(block_length, blocks.clock)
    balance = stated.balance or recorded.balance
    if isinstance(design, Alternating) or recorded.alternating:
        flip = design.flip if isinstance(design, Alternating) else recorded.flip
        mechanism = alternating_mechanism(blocks, length, flip, stratify, notes)
    elif balance == ACROSS_MARKETS:
        markets = max(recorded.markets, len(head.markets))
        mechanism = balanced_across_markets(blocks, mechanism, period, markets)
    elif balance is not None:
        mechanism = balanced_in_strata(blocks, mechanism, length, balance, stratify)

    markets_linked = mechanism.alternating or mechanism.across is not None
    stratum_size = mechanism.strata.size if mechanism.strata else 0
    experiment = Experiment(
        blocks=blocks,
        mechanism=mechanism,
        carryover=0,
        rows=filled.rows,
        period=period,
        block_length=block_length,
        independent=not markets_linked and independent_markets(blocks, period, stratum_size),
        notes=tuple(notes),
        warnings=filled.warnings,
        ends=JobTimes(filled.end_time, long_job(logs)) if head.job else None,
    )
    return experiment.with_carryover(carryover)


def _arm_probabilities(
    design: Switchback, recorded: Recorded, blocks: Blocks, notes: list[Remark]
) -> tuple[float, float]:
    """Those of the treated and the control arm. A note is added if the second is assumed."""
    treated = recorded.probability or design.probability
    more_arms = (blocks.arm == OTHER).any()
    if design.control_probability is not None or not more_arms:
        return treated, design.control_probability or 1 - treated
    if treated >= 0.5:
        raise InputError(
            "With more than two arms, give the treated arm's chance as probability and the "
            "control arm's as control_probability (--probability, --control-probability)."
        )
    text = f"The control arm's chance is taken to be the treated arm's, {treated:.3g}."
    notes.append(Remark("control_probability_assumed", text))
    return treated, treated


def _blocks(
    logs: Parts[Log], head: Log, design: Switchback, carryover: Span, reading: Reading
) -> tuple[Blocks, Recorded, list[Remark]]:
    """From the design's schedule, its block length, or its block column."""
    if design.schedule is not None:
        timetable = timetable_of(design, head.roles, reading)
        blocks, recorded = scheduled_blocks(timetable, head), timetable.recorded
        if recorded.probability is not None:
            require_between("The schedule's probability", recorded.probability, 0, 1)
            if design.probability not in (0.5, recorded.probability):
                raise InputError(
                    f"The schedule records probability {recorded.probability:g}, not "
                    f"{design.probability:g}."
                )
        return blocks, recorded, [*timetable.notes]
    length = design.length
    clock = bool(in_clock_time(design, carryover))
    runs = stack(logs.collect(partial(boundaries.runs_of, clock=clock))).merged()
    if length is not None:
        start = None if design.start is None else _parse_start(design.start, clock, head, reading)
        return boundaries.regular_blocks(runs, length, start), Recorded(), []
    flags = not clock and boundaries.marks_starts(runs)
    period = period_length(logs) if clock else 1
    blocks = boundaries.labelled_blocks(runs, clock, flags, period)
    notes = []
    if flags:
        text = f"Column {design.block_column!r} is read as true wherever a new block starts."
        notes.append(Remark("block_start_flags", text))
    return blocks, Recorded(), notes


def _parse_start(start: object, clock: bool, head: Log, reading: Reading) -> int:
    if clock:
        moment = parse_instant("start", start, reading)
        require_same_clock("start", moment, head)
        return int(moment.values[0])
    row = int(start) if isinstance(start, str) and start.isdecimal() else start
    require_whole("start", row, 0)
    return int(str(row))


def periods_of(filled: FilledBlocks, block_length: int) -> Ints:
    """Number the blocks along the common clock, so that those of one moment share a number."""
    blocks, rows = filled.blocks, filled.rows
    one_market = blocks.market[0] == blocks.market[-1]
    starts, period = np.unique(blocks.start, return_inverse=True)
    duration = np.ptp(starts) - blocks.pauses.length + 2 * block_length * len(blocks.pauses)
    # Markets that share their boundaries have about one distinct start in each block's length.
    if one_market or (blocks.clock and len(starts) < 1.5 * duration / block_length + 2):
        return period
    if blocks.clock:
        return np.unique((blocks.start - int(starts[0])) // block_length, return_inverse=True)[1]
    # Markets of different sizes pass through their blocks at different speeds.
    market_rows = np.bincount(blocks.market, rows)[blocks.market]
    ranks_per_period = weighted_median(block_length * rows.sum() / market_rows, rows)
    mean_rank = filled.rank_sum / np.maximum(rows, 1)
    return (mean_rank // ranks_per_period).astype(np.int64)
