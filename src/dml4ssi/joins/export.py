"""How far the events reach in time, and so whose window is over."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.spans import DAY
from dml4ssi.errors import TooShort
from dml4ssi.joins.extent import day_summary, extent_of
from dml4ssi.joins.periods import Clock, Enrolment
from dml4ssi.joins.tally import Tally
from dml4ssi.log.period import Instant
from dml4ssi.read.parse.times import Times, minute_text
from dml4ssi.remarks import Remark

MOST_UNSEEN = 0.05  # of the units, whose events may lie past the table's end with no warning


class _End(NamedTuple):
    """Of a table of events, on the log's clock."""

    last_event: int
    silent_from: float  # if it had run on, it would have had another event by then


def export_time(tallies: Mapping[str, Tally], enrolment: Enrolment) -> Instant | None:
    """When the tables were exported, as far as they show it. None if `until` says, or nothing does.

    Rare events may stop some time before the last exposure. But a table that has been silent for
    longer than chance allows was exported earlier than the log.
    """
    if enrolment.until is not None:
        return None
    ends = [end for tally in tallies.values() if (end := _end(tally, enrolment))]
    if not ends:
        return None
    latest = max(_last_exposure(enrolment), *(end.last_event for end in ends))
    time = min(latest if latest <= end.silent_from else end.last_event for end in ends) + 1
    return Instant(time, False, minute_text(time + _offset(enrolment)), is_stated=False)


def latest_plausible(tallies: Mapping[str, Tally], enrolment: Enrolment) -> int | None:
    """The latest time that the events bear out, if they have times."""
    ends = [end for tally in tallies.values() if (end := _end(tally, enrolment))]
    return max((int(end.silent_from) for end in ends), default=None)


def require_window_over(
    tallies: Mapping[str, Tally], enrolment: Enrolment, exported: Instant | None
) -> None:
    """For units that were all exposed at once, and so all wait or none."""
    windows = [tally.measure.window for tally in tallies.values() if tally.measure.window]
    exported = enrolment.until or exported
    if not windows or exported is None:
        return
    due, offset = int(enrolment.exposed.values[0]) + max(windows).size, _offset(enrolment)
    if exported.on_clock(offset) < due:
        raise TooShort(
            f"The window of {max(windows)} is not over until {minute_text(due + offset)}, and the "
            f"events reach {exported.text}. Run it again then. If they were exported later, say "
            "when in until (--until)."
        )


def early_end_warnings(name: str, tally: Tally, enrolment: Enrolment | None) -> Iterator[Remark]:
    """Warn if units count as having no events, only because the table stops too soon."""
    if enrolment is None or (end := _end(tally, enrolment)) is None:
        return
    window, offset = tally.measure.window, _offset(enrolment)
    if window is not None and enrolment.until is None:  # such units wait
        return
    exposed = enrolment.exposed
    needed = exposed.values[~exposed.missing] + (window.size if window else 0)
    if enrolment.until is not None:
        needed = needed[needed <= enrolment.until.on_clock(offset)]
    share = float(np.mean(needed > end.last_event)) if len(needed) else 0.0
    if share > MOST_UNSEEN and _last_time(needed) > end.silent_from:
        text = (
            f"The events behind {name!r} end at {minute_text(end.last_event + offset)}, too early "
            f"for {share:.0%} of the log. Their zeros dilute the effect. Export the events again, "
            "or end the analysis there with until (--until)."
        )
        yield Remark("events_end_early", text, share=share)


def _end(tally: Tally, enrolment: Enrolment) -> _End | None:
    extent = extent_of(tally.days)
    if extent is None or tally.clock is None:
        return None
    last, day = extent.last, 0
    if tally.clock.whole_dates:
        last, day = last + (tally.clock.offset or 0) - _offset(enrolment), DAY
    return _End(last, last + day + extent.longest_quiet)


def _offset(enrolment: Enrolment) -> int:
    return Clock.of(enrolment.exposed).offset or 0


def _last_exposure(enrolment: Enrolment) -> int:
    return _last_time(enrolment.exposed.values[~enrolment.exposed.missing])


def _last_time(times: Ints | Floats) -> int:
    """Of those that are not stray."""
    every = Times(times, np.zeros(len(times), bool), offset=None, is_clock=True)
    extent = extent_of([day_summary(every)])
    return 0 if extent is None else extent.last
