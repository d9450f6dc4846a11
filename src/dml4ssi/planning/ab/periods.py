"""The history of an A/B test, and the periods of it that are replayed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dml4ssi.analysis import Request
from dml4ssi.analysis.joining import with_joins
from dml4ssi.analysis.options import window_of
from dml4ssi.analysis.pre_period import pre_period_of
from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.spans import Span
from dml4ssi.errors import InputError
from dml4ssi.log import UNKNOWN, InMemory, Log
from dml4ssi.log.earlier import unit_histories
from dml4ssi.log.hashing import scramble
from dml4ssi.log.period import Instant, Selection
from dml4ssi.planning.ab.accrual import Accrual
from dml4ssi.planning.history import read_history
from dml4ssi.read.parse.times import moment_text
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1), however many are taken
PREPARED_PERIODS = 8  # of one duration, where each takes a pass over the tables


class Timeline(NamedTuple):
    """In microseconds if the extent is on a clock, and otherwise in rows."""

    position: Ints  # of each row, from 0 and with pauses closed up
    extent: Span
    step: int  # periods' starts, and the durations that are proposed, are multiples of it
    stamp: int  # how long a row's own time lasts: a bare date until the next one


@dataclass(frozen=True)
class History:
    """One whose periods are just stretches of its rows."""

    request: Request
    log: Log  # with its pauses closed up
    timeline: Timeline
    warnings: tuple[Remark, ...]
    notes: tuple[Remark, ...]
    counts_units: bool  # the analysis has a row for each unit

    @property
    def extent(self) -> Span:
        return self.timeline.extent

    @property
    def step(self) -> int:
        return self.timeline.step

    @property
    def outcome_grows(self) -> bool:
        """Whether a unit's outcome depends on the experiment's duration."""
        return False

    @property
    def wanted_before(self) -> int:
        """How much of the history a period would like to have before it, as its pre-period."""
        return 0

    @property
    def after_pre_period(self) -> int:
        """The longest period that leaves its pre-period, or else half the history, before it."""
        before = min(self.wanted_before, self.extent.size // 2)
        return self.extent.size - before // self.step * self.step

    @cached_property
    def _known(self) -> Mask:
        """The rows that were not dropped for their unit."""
        return np.asarray(self.log.arm != UNKNOWN)

    @cached_property
    def accrual(self) -> Accrual | None:
        return None if self.log.unit is None else Accrual.of(self.log.unit[self._known])

    @cached_property
    def _rate(self) -> float:
        """Without the rows of a last part of a day, which the extent leaves out too."""
        return int(np.sum(self._known & self._inside(0, self.extent.size))) / self.extent.size

    def rows(self, duration: float) -> float:
        return self._rate * duration

    def units(self, duration: float) -> float | None:
        if self.accrual:
            return self.accrual.units_at(self.rows(duration))
        return self.rows(duration) if self.counts_units else None

    def period(self, duration: int, number: int) -> Log:
        """The rows of the replay with this number."""
        if self._is_unordered:  # and may be sorted by anything, so no stretch of it is typical
            keys = scramble(self.timeline.position + number * len(self.log))
            return self.log.take(np.sort(np.argsort(keys)[:duration]))
        return self.log.take(self._inside(self._start(duration, number), duration))

    def usual_duration(self, duration: int, replays: int) -> float:
        """How long the history's mean traffic takes to bring the rows of so many replays' periods.

        Those may be quieter or busier than the rest. Variances average as the inverse of the rows.
        """
        if not self.extent.clock:
            return duration
        starts = np.array([self._start(duration, number) for number in range(replays)])
        position = np.sort(self.timeline.position[self._known])
        rows = np.searchsorted(position, starts + duration) - np.searchsorted(position, starts)
        return float(1 / np.mean(self._rate / np.maximum(rows, 1)))

    def _start(self, duration: int, number: int) -> int:
        latest = (self.extent.size - duration) // self.step
        earliest = min(self.wanted_before // self.step, latest)
        return (latest - int(number * GOLDEN % 1 * (latest - earliest + 1))) * self.step

    def _inside(self, start: int, duration: int) -> Mask:
        position = self.timeline.position
        return np.asarray((position >= start) & (position < start + duration))

    @property
    def _is_unordered(self) -> bool:
        has_times = self.log.roles.time is not None and not self.counts_units
        has_returns = self.accrual is not None and self.accrual.has_returns
        return self.request.effect == "direct" and not (has_times or has_returns)


@dataclass(frozen=True)
class _Prepared(History):
    """One whose periods are made anew from its tables, as an experiment's log would be."""

    table: Table  # of the log
    wall: Ints  # each row's local time, with the pauses left in
    before: int  # as `wanted_before`
    periods: dict[tuple[int, int], Log] = field(default_factory=dict)

    @property
    def wanted_before(self) -> int:
        return self.before

    def period(self, duration: int, number: int) -> Log:
        start = self._start(duration, number)
        if (start, duration) not in self.periods:
            inside = self._inside(start, duration)
            period = self._prepared(inside) if inside.any() else self.log.take(inside)
            self.periods[start, duration] = period
        return self.periods[start, duration]

    def _start(self, duration: int, number: int) -> int:
        return super()._start(duration, number % PREPARED_PERIODS)

    def _prepared(self, inside: Mask) -> Log:
        raise NotImplementedError


@dataclass(frozen=True)
class WithEarlierRows(_Prepared):
    """Each unit's rows from before a period become its covariates, as those before `since` will."""

    def _prepared(self, inside: Mask) -> Log:
        log, start = self.log.take(inside), int(self.wall[inside].min())
        since = Selection(Instant(start, is_local=True, text=moment_text(start)), before=1)
        pre_period = pre_period_of(self.request, replace(log, selection=since))
        histories = pre_period and unit_histories(InMemory(self.table), pre_period)
        return histories.added_to(log) if histories and histories.find(log)[1].any() else log


@dataclass(frozen=True)
class OfExposures(_Prepared):
    """Its rows are exposures. A period has each unit's first, joined to the events around it."""

    has_own_events: bool = False  # the log is also the table of events

    @property
    def outcome_grows(self) -> bool:
        options = self.request.options
        return window_of(options) is None and options["event_time"] != "none"

    def _prepared(self, inside: Mask) -> Log:
        request, window = self.request, window_of(self.request.options)
        start, stop = (
            int(self.wall[inside].min()),
            int(self.wall[inside].max()) + self.timeline.stamp,
        )
        if not self.has_own_events:  # an earlier exposure would end a unit's pre-period
            stored = self.table.stored(np.arange(self.table.frame.height))
            request = replace(request, log=self.table.only(np.isin(stored, self.log.row[inside])))
        export = stop + (window.size if window else 0)
        period = {"since": moment_text(start), "until": moment_text(export)}
        try:
            log = read_history(with_joins(replace(request, options={**request.options, **period})))  # type: ignore[typeddict-item]
        except InputError as error:
            raise InputError(f"In the history from {period['since']}: {error}") from error
        return log.take(np.asarray(log.wall) < stop)
