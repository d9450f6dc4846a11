"""Group-sequential testing: which planned look the log has reached, and that look's Result.

A call cannot know when earlier calls were made. So each gives the latest planned look, and leaves
later rows for the next: however often or unevenly one calls, there are only those looks.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dml4ssi.analysis.options import SequentialPlan
from dml4ssi.analysis.window import Export, Maturity
from dml4ssi.arrays import Ints
from dml4ssi.design.clock import time_of_day
from dml4ssi.design.spans import DAY, HOUR, SECOND
from dml4ssi.errors import InputError, TooEarly, TooShort, counted
from dml4ssi.inference.alpha_spending import nominal_alphas, repeated_p
from dml4ssi.inference.result import Estimate, Look, Result, counts_time_cells, map_estimates
from dml4ssi.inference.segments import adjusted
from dml4ssi.log import OTHER, Log, Parts
from dml4ssi.read.options import NEEDS_CLOCK
from dml4ssi.read.parse.times import minute_text
from dml4ssi.remarks import Remark

# A log may miss a look by the lesser of these shares, of the plan and of the time between looks.
NEAR_PLAN, NEAR_LOOK = 0.01, 0.1
NEAR_GAPS = 3  # and a sparse log by so many mean gaps between its rows
LONGEST_QUIET_END = 3 * DAY // 2  # more than a night, or the last of whole dates
LATER = "after the look"


@dataclass(frozen=True)
class InterimAnalysis:
    """The look that the log has reached, and those before it."""

    look: Look
    alphas: tuple[float, ...]  # the nominal significance level of each look so far
    ends: tuple[float, ...]  # of their rows, in seconds on the local clock; () for a plan in rows
    end_text: str  # the last of those, or the row
    kept_rows: int  # that this look uses
    immature_rows: int  # that are too young for it, or for a later look
    warnings: tuple[Remark, ...]


def latest_look(
    parts: Parts[Log],
    head: Log,
    rows: int,
    plan: SequentialPlan,
    level: float,
    maturity: Maturity | None,
) -> InterimAnalysis:
    """The latest look. A log that falls short of the first is refused.

    With a window, each look uses the same rows as without, and falls due a window later.
    """
    length, looks = plan
    tolerance = min(NEAR_PLAN * looks, NEAR_LOOK)  # as a share of the interval between looks
    # The time or the rows from the plan's start to each look, after a zero for the start itself.
    offsets = np.ceil(np.arange(looks + 1) * (length.size / looks) - 1e-6).astype(np.int64)
    mature_rows = rows if maturity is None else maturity.mature_rows
    if length.clock:
        window = 0 if maturity is None else maturity.window.size
        number, enrolled = _look_by_clock(parts, head, rows, offsets, tolerance, window)
        local_times = _look_times(head, offsets) + _first_offset(head)
        ends = (local_times / SECOND).tolist()
        end_texts = [minute_text(time) for time in local_times]
        due_texts = [minute_text(time + window) for time in local_times]
    else:
        if head.roles.weights is not None:
            raise InputError('With weights, give planned (--planned) as a time, such as "14d".')
        number = min(int(mature_rows / length.size * looks + tolerance), looks)
        enrolled = int(offsets[number])
        ends = []
        end_texts = [f"row {offset:,}" for offset in offsets]
        wait = "" if maturity is None else f" plus {maturity.window}"
        due_texts = [text + wait for text in end_texts]
    if not number:
        raise _before_first_look(due_texts[1], maturity)

    kept_rows = min(enrolled, mature_rows)
    if maturity is None and rows - enrolled <= tolerance * enrolled / number:
        kept_rows = rows  # the log ends at about the look
    waiting = range(mature_rows, enrolled if number == looks else rows)
    immature_rows, left_out = 0, 0
    if kept_rows < rows:
        immature_rows, left_out = count_rows(parts, waiting, range(kept_rows, rows))
    alphas = nominal_alphas(looks, 1 - level)[:number]
    look = Look(
        number=number,
        looks=looks,
        planned=str(length),
        nominal_level=1 - alphas[-1],
        due=due_texts[number],
        next_due=due_texts[number + 1] if number < looks else None,
        later_rows=left_out - immature_rows,
    )
    if not kept_rows:
        with short_as_early(look):
            raise TooShort(
                "No row lies before the look. Check time, since and planned (--planned)."
            )
    return InterimAnalysis(
        look=look,
        alphas=alphas,
        ends=tuple(ends[1 : number + 1]),
        end_text=end_texts[number],
        kept_rows=kept_rows,
        immature_rows=immature_rows,
        warnings=_quiet_end_warnings(parts, head, offsets[: number + 1]) if length.clock else (),
    )


def _quiet_end_warnings(parts: Parts[Log], head: Log, offsets: Ints) -> tuple[Remark, ...]:
    """Warn if only `until` takes the log to its look, since it may be the planned end instead."""
    if head.selection.until is None or not head.selection.until.is_stated:
        return ()
    export = Export.of(parts, head)
    if _look_times(head, offsets)[-1] - export.last_row <= LONGEST_QUIET_END:
        return ()
    text = (
        f"The log has no row after {export.local_text(export.last_row)}, and reaches this look "
        f"only by until, {export.local_text(export.time)}. That has to be when the log was "
        "exported. If it is when the experiment is to end, leave it out."
    )
    return (Remark("unreached_look", text),)


def _before_first_look(due: str, maturity: Maturity | None) -> TooEarly:
    opening = f"The log has not reached its first look, which is due at {due}. Run it again then."
    if maturity is None:
        return TooEarly(
            f"{opening} If the experiment is over, correct planned (--planned) or leave it out."
        )
    return TooEarly(f"{opening} Its rows have to be {maturity.window} old. {maturity.basis}")


def count_rows(parts: Parts[Log], *ranges: range) -> list[int]:
    """How many rows each of these ranges of ranks stands for."""

    def counts(log: Log) -> list[int]:
        return [log.count((log.rank >= ranks.start) & (log.rank < ranks.stop)) for ranks in ranges]

    return [int(count) for count in np.sum(parts.collect(counts), axis=0)]


def _first_offset(head: Log) -> int:
    return 0 if head.offset is None else int(head.offset[0])


def _plan_start(head: Log, offsets: Ints) -> int:
    """When the plan began: at `since`, or else at the first row.

    With looks whole days apart, that is taken back to the start of its hour.
    """
    if head.time is None or head.wall is None:
        raise InputError(f"planned (--planned) is a span of time, so {NEEDS_CLOCK}")
    if head.selection.since is not None:
        return head.selection.since.on_clock(_first_offset(head))
    if offsets[1] % DAY:
        return int(head.time[0])
    return int(head.time[0] - head.wall[0] % HOUR)


def _look_by_clock(
    parts: Parts[Log], head: Log, rows: int, offsets: Ints, tolerance: float, window: int
) -> tuple[int, int]:
    """The latest look's number, and the rows before it.

    A day is over when its rows usually are, as in a shop that closes or a log of whole dates.
    """
    interval, start = offsets[1], _plan_start(head, offsets)
    # A shop may open that much earlier than on its first day, so days are counted from then.
    early = min(int(tolerance * interval), int(NEAR_LOOK * DAY))
    by_part = parts.collect(partial(_rows_and_day_ends, start - early, offsets + early))
    rows_before_by_part, day_ends_by_part = zip(*by_part, strict=True)
    day_ends = _last_of_each_day(np.concatenate(day_ends_by_part))
    last_time = day_ends[-1]

    slack = tolerance * interval
    if head.selection.until is None:
        slack = min(slack + NEAR_GAPS * last_time / rows, interval / 2)
    usual_night = 0.0  # from a day's last row to its end
    if len(day_ends) > 1 and interval % DAY == 0:
        usual_night = np.median(DAY - time_of_day(day_ends[:-1]))
    covered = last_time + usual_night if usual_night > slack else last_time - early
    time_paused = int(head.pauses.whole_days_before(head.pauses.end).max(initial=0))
    if head.selection.until is not None:
        covered = max(covered, Export.of(parts, head).time - start - time_paused)

    # The plan stands still in a pause, while outcomes go on maturing.
    enrolled = offsets <= covered + slack
    matured = _look_times(head, offsets) + window <= start + time_paused + covered + slack
    number = max(int(np.sum(enrolled & matured)) - 1, 0)
    return number, int(np.sum(rows_before_by_part, axis=0)[number])


def _rows_and_day_ends(origin: int, offsets: Ints, log: Log) -> tuple[Ints, Ints]:
    """A part's rows before each look, and the time of each day's last row. Pauses do not count."""
    assert log.time is not None
    elapsed = log.time - origin - log.pauses.whole_days_before(log.time)
    return np.searchsorted(elapsed, offsets), _last_of_each_day(elapsed)


def _last_of_each_day(elapsed: Ints) -> Ints:
    return np.asarray(elapsed[np.diff(elapsed // DAY, append=-1) != 0])


def _look_times(head: Log, offsets: Ints) -> Ints:
    """When each look's rows end, allowing for pauses."""
    pauses = head.pauses
    start = _plan_start(head, offsets)
    time_paused = np.append(0, pauses.whole_days_before(pauses.end))  # after 0, 1, 2… pauses
    pause_offsets = pauses.start - start - time_paused[:-1]
    # A look is not put off by the pause that follows it.
    pauses_passed = np.searchsorted(pause_offsets + DAY, offsets)
    return np.asarray(start + offsets + time_paused[pauses_passed])


def first_rows(parts: Parts[Log], head: Log, rows: int) -> tuple[Parts[Log], Mapping[str, int]]:
    """The log as it stood after so many rows, and its counts of further arms."""
    starts = parts.collect(lambda log: log.first_rank)
    parts = parts.leading(int(np.searchsorted(starts, rows)))
    parts = parts.derive(lambda log: log.take(slice(rows - log.first_rank)))
    pauses, others = head.pauses, head.others
    if len(pauses):
        last_times = parts.collect(lambda log: np.asarray(log.time)[-1])
        pauses = pauses.before(last_times[-1])
    if others:
        count = sum(parts.collect(lambda log: log.count(log.arm == OTHER)))
        if count < sum(others.values()):  # rows do not keep their further arm's label
            others = {" or ".join(others): count} if count else {}
    return parts.derive(partial(replace, pauses=pauses, others=others)), others


@contextmanager
def short_as_early(look: Look) -> Iterator[None]:
    """While looks are left, a log that is too short for an answer is only early."""
    try:
        yield
    except TooShort as error:
        if look.is_last:
            raise
        raise TooEarly(
            f"Look {look.number} of {look.looks} gives no answer, and the next is due at "
            f"{look.next_due}. {error}"
        ) from None


def at_look(result: Result, interim: InterimAnalysis, level: float) -> Result:
    """A result made at the look's nominal level, restated with repeated p-values at `level`."""
    look = interim.look
    repeated_p_value = repeated_p(look.number, look.looks, 1 - level)

    def restated(field: str, estimate: Estimate) -> Estimate:
        if field == "comparisons":  # they show what an analysis that ignores the looks would say
            return estimate
        return replace(estimate, p_value=repeated_p_value(estimate.p_value))

    result = map_estimates(result, restated)
    left_out, notes = dict(result.left_out), result.notes
    if look.later_rows:
        text = (
            f"The analysis ends with the {'plan' if look.is_last else 'look'}, at "
            f"{interim.end_text}, and leaves out the log's "
            f"{counted(look.later_rows, 'later row')}. To use them would take a look that was not "
            "planned."
        )
        notes = *notes, Remark("later_rows", text, n=look.later_rows)
        if not counts_time_cells(result):
            left_out[LATER] = look.later_rows
    return replace(
        result,
        p_value=repeated_p_value(result.p_value),
        segments=adjusted(result.segments),
        level=level,
        look=look,
        left_out=left_out,
        notes=notes,
    )
