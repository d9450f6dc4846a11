"""Each unit's outcome window and pre-period, as times on the clock of the events."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.spans import DAY, Span
from dml4ssi.errors import InputError
from dml4ssi.log.period import Instant
from dml4ssi.read.options import NEEDS_CLOCK, option
from dml4ssi.read.parse.times import Times

START, STOP, PRE_START, PRE_STOP = "start", "stop", "pre_start", "pre_stop"


@dataclass(frozen=True)
class Clock:
    """What kind of times a table holds."""

    is_clock: bool  # or else numbers that give an order
    offset: int | None  # of its local clock from UTC, if it has a zone
    whole_dates: bool

    @staticmethod
    def of(times: Times) -> "Clock":
        known = ~times.missing
        offset = None if times.offset is None else int(times.offset[known.argmax()])
        whole_dates = times.is_clock and not np.any(times.wall[known] % DAY)
        return Clock(times.is_clock, offset, bool(whole_dates))


@dataclass(frozen=True)
class Enrolment:
    """When the units entered the experiment, and how far to look from there."""

    exposed: Times  # each unit's first exposure
    lookback: Span | None = None  # None for no pre-period
    earliest: Ints | Floats | None = None  # each unit's first row, even from before `since`
    until: Instant | None = None

    def periods(self, window: Span | None, clock: Clock) -> pl.DataFrame:
        """The half-open window [start, stop) and the pre-period [pre_start, pre_stop).

        An end that is open has no column.
        """
        self._require_comparable(window, clock)
        exposed = self.exposed.values
        bounds = {START: self._placed(exposed, clock)}
        stops = []
        if window is not None:
            length = -(-window.size // DAY) * DAY if clock.whole_dates else window.size
            stops.append(bounds[START] + length)
        if self.until is not None:
            until = self.until.value - self.until.is_local * self._offset + np.zeros_like(exposed)
            stops.append(self._placed(until + (DAY - 1) * clock.whole_dates, clock))
        if stops:
            bounds[STOP] = np.min(stops, axis=0)
        if self.lookback is not None:
            bounds[PRE_STOP] = bounds[START]
            if self.earliest is not None:
                bounds[PRE_STOP] = self._placed(self.earliest, clock)
            if clock.is_clock:
                bounds[PRE_START] = bounds[PRE_STOP] - self.lookback.size
        return pl.DataFrame(bounds)

    @property
    def _offset(self) -> Ints | int:
        return 0 if self.exposed.offset is None else self.exposed.offset

    def _placed(self, times: Ints | Floats, clock: Clock) -> Ints | Floats:
        """Where events have only dates, a moment stands for its whole day.

        The bound then lies halfway between two dates, where no change of the clocks can matter.
        """
        if not clock.whole_dates:
            return times
        day = (times + self._offset) // DAY * DAY
        return np.asarray(day - (clock.offset or 0) - DAY // 2)

    def _require_comparable(self, window: Span | None, clock: Clock) -> None:
        if clock.is_clock != self.exposed.is_clock:
            raise InputError(
                "One of time and event_time holds dates, and the other plain numbers. Give both "
                "alike, or name the numbers' unit in time_unit (--time-unit)."
            )
        if window is not None and not clock.is_clock:
            raise InputError(f"window (--window) is a span of time, so {NEEDS_CLOCK}")
        if (clock.offset is None) != (self.exposed.offset is None) and not clock.whole_dates:
            zoned, plain = "exposures", "events"
            if clock.offset is not None:
                zoned, plain = plain, zoned
            raise InputError(
                f"The {zoned}' times have a zone, and the {plain}' have none, so it is not known "
                f"which came first. Name the zone of the {plain}, as in "
                f"{option('time_zone', 'UTC')}."
            )
