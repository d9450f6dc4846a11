"""A/A tests of a design on a historical log, in which nothing was treated."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from dml4ssi.analysis import Dataset, Request, analyse
from dml4ssi.analysis.pipeline import Opener
from dml4ssi.arrays import Ints
from dml4ssi.design.spans import DAY, Span
from dml4ssi.design.switchback import ACROSS_MARKETS, Switchback
from dml4ssi.effects.switchback.effect import global_request
from dml4ssi.effects.switchback.estimand import Global
from dml4ssi.errors import InputError, counted
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.result import Result
from dml4ssi.keywords.effects import GlobalKeywords
from dml4ssi.log import Log
from dml4ssi.log.extent import Intervals
from dml4ssi.log.missing import MissingValues
from dml4ssi.planning.reuse import Learned, Reusing
from dml4ssi.planning.schedules import as_table, draw_arms
from dml4ssi.planning.sharing import Sharing
from dml4ssi.remarks import Remark

ARM = "planned arm"
# A batch of trials shares one period of the history. It has a trial for every so many of the
# period's rows, up to a limit.
ROWS_PER_TRIAL = 3_000
LARGEST_BATCH = 50


@dataclass(frozen=True)
class CandidateDesign:
    block: Span
    duration: Span
    balance: str | None = None  # this and `flip` are as a schedule records them
    flip: str | None = None
    sharing: Sharing | None = None  # of coins among zones. Otherwise each market has its own.

    @property
    def restrictions(self) -> dict[str, str]:
        given = {"balance": self.balance, "flip": self.flip}
        return {name: value for name, value in given.items() if value is not None}


class Trial(NamedTuple):
    """What one A/A test gave. It rejects zero if its estimate is beyond either threshold."""

    estimate: float
    threshold_above: float  # a distance above zero
    threshold_below: float  # a distance below zero
    warned: bool


Replayed = Trial | str  # or the message with which its analysis was refused


def without_pauses(history: Log) -> Log:
    """The history with its pauses closed up by whole days, so that a duration holds rows."""
    pauses = history.pauses
    if history.time is None or not len(pauses):
        return history
    shift = pauses.whole_days_before(history.time)
    warning = Remark(
        "history_pauses",
        f"The history has {counted(len(pauses), 'pause')} of {shift[-1] // DAY:,} days in all. "
        "Those days are left out, so the replays run straight across.",
    )
    moved = replace(history, time=history.time - shift, job=tuple(t - shift for t in history.job))
    return replace(moved, pauses=Intervals(), warnings=(*history.warnings, warning))


def trial_batches(
    history: Log, share_of_history: float, design: CandidateDesign, trials: int
) -> list[range]:
    """The trials' numbers, in batches that each replay one period and share its fitted models.

    Under alternation, or with jobs that last, the models depend on the assignment. Each trial is
    then a batch of its own.
    """
    size = 1
    if design.flip is None and history.roles.end is None:
        period_rows = share_of_history * len(history)
        size = int(np.clip(period_rows // ROWS_PER_TRIAL, 1, LARGEST_BATCH))
    return [range(start, min(start + size, trials)) for start in range(0, trials, size)]


def replay(
    history: Log,
    position: Ints,
    probability: float,
    analysis: GlobalKeywords,
    batch: tuple[CandidateDesign, range],
) -> list[Replayed]:
    """A batch of A/A tests on one period of the history, each with an assignment of its own."""
    design, trials = batch
    block, duration, restrictions = design.block, design.duration, design.restrictions
    generators = [np.random.default_rng([analysis["seed"], trial]) for trial in trials]

    origin = int(position.min()) // block.size * block.size
    spare_blocks = max(int(position.max()) + 1 - origin - duration.size, 0) // block.size
    # Every trial draws a start, so that its coins are the same in any batch. The first is used.
    starts = [origin + int(rng.integers(spare_blocks + 1)) * block.size for rng in generators]
    start = starts[0]
    in_period = (position >= start) & (position < start + duration.size)
    if not in_period.any():
        return ["The stretch of history that was drawn has no rows."] * len(trials)
    log = history.take(in_period)

    block_of_row = (position[in_period] - start) // block.size
    first_edge = start if block.clock else 0  # a schedule in rows counts from the period's first
    edges = pl.Series(np.arange(block_of_row.max() + 2) * block.size + first_edge)
    if block.clock:
        edges = edges.cast(pl.Datetime("us", None if log.offset is None else "UTC"))

    analysis = _as_the_design_allows(analysis, design)
    if analysis["looks"] is not None:
        analysis["planned"] = str(duration) if duration.clock else len(log)
    learned: dict[Outcome, Learned] = {}
    coin = design.sharing.groups.coin if design.sharing else np.arange(len(log.markets))
    shape = int(coin.max()) + 1, len(edges) - 1

    def run_trial(rng: np.random.Generator) -> Replayed:
        arm = draw_arms(rng, shape, block, probability, restrictions)[coin]
        schedule = as_table(log.markets, edges, arm, probability, restrictions)
        switchback = Switchback(probability=probability, schedule=schedule)
        assigned = replace(
            log,
            arm=arm[log.market, block_of_row],
            missing=MissingValues(),
            identifiers=(),
            warnings=(),
        )
        try:
            request, opener = global_request(
                assigned, {**analysis, "treatment": ARM, "design": switchback}
            )
            (result,) = analyse(request, partial(_reusing, opener, learned))
        except InputError as error:
            return str(error)
        above, below = _rejection_thresholds(result)
        return Trial(result.estimate, above, below, warned=bool(result.warnings))

    return [run_trial(rng) for rng in generators]


def _as_the_design_allows(analysis: GlobalKeywords, design: CandidateDesign) -> GlobalKeywords:
    """An analysis cannot adjust for what gives away the arms, so nor may its replay."""
    if design.flip is not None:
        return {**analysis, "state": None, "history": None, "shared_shocks": None}
    if design.balance == ACROSS_MARKETS or (design.sharing and design.sharing.groups.count == 1):
        return {**analysis, "shared_shocks": None}
    return {**analysis}


def _reusing(
    opener: Opener, learned: dict[Outcome, Learned], request: Request, data: Dataset[Log]
) -> Reusing:
    effect = opener(request, data)
    assert isinstance(effect, Global)  # since the carryover and the reach are stated
    return Reusing.of(effect, learned)


def _rejection_thresholds(result: Result) -> tuple[float, float]:
    """How far above zero, and below it, the estimate must lie for some look to exclude zero.

    An effect would move the estimates of all the looks alike.
    """
    running = result.series["running"]
    looks = running.get("looks", [-1])
    lower = np.array(running["ci_lower"])[looks]
    upper = np.array(running["ci_upper"])[looks]
    estimate = running["estimate"][-1]
    return float(estimate - lower.max()), float(upper.min() - estimate)
