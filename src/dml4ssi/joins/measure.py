"""What is asked of a table of events, and of the log that it is joined to."""

from dataclasses import dataclass, field

from dml4ssi.design.spans import Span
from dml4ssi.keywords.types import Aggregate, Filter
from dml4ssi.log.period import WHOLE_LOG, Period
from dml4ssi.log.roles import names
from dml4ssi.read.parse.times import Moment
from dml4ssi.read.table import Reading, Source


@dataclass(frozen=True)
class Measure:
    """One number for each unit, from its events."""

    events: Source
    key: str
    reading: Reading
    aggregate: Aggregate
    column: str | None = None  # that is aggregated; None where only the events themselves count
    time: Moment | None = None
    where: Filter = field(default_factory=dict)
    window: Span | None = None
    fill: float | None = None  # for a blank in the column
    left_joined: bool = False  # the table is the log, in which a row may hold no event at all
    of_times: bool = False  # the column holds times, as a job's end does
    column_date: str | None = None  # and this their date, if they are times of day

    @property
    def fills_blanks(self) -> bool:
        """A count is of the values that are there."""
        return self.fill is not None and self.column is not None and self.aggregate != "count"

    @property
    def value_moment(self) -> Moment:
        column = str(self.column)
        return column if self.column_date is None else (self.column_date, column)

    @property
    def columns(self) -> list[str]:
        values = names("outcome", self.column_date) + names("outcome", self.column)
        return [*dict.fromkeys((self.key, *names("event_time", self.time), *values, *self.where))]


@dataclass(frozen=True)
class ExposureLog:
    """A log of which only each unit's first row is wanted."""

    source: Source
    reading: Reading
    unit: str
    time: Moment | None
    arm: str | None
    columns: tuple[str, ...]  # all that are wanted, these three among them
    optional: tuple[str, ...] = ()  # wanted where the log has them
    exposure: Filter = field(default_factory=dict)
    period: Period = WHOLE_LOG
    holds_events: bool = False  # so that a row with no arm is no fault, and no exposure either
    needs_clock: bool = False
    drop_missing: bool = False

    @property
    def columns_to_read(self) -> list[str]:
        return [*dict.fromkeys((*self.columns, *self.exposure))]
