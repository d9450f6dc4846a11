"""Reading one column of times from the pieces of a table, all in the same way."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dml4ssi.errors import InputError
from dml4ssi.joins.periods import Clock
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.times import Moment, Times, moment_name
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark


@dataclass
class TimeReader:
    """The first piece that has a time settles the format, which a later one might not show."""

    clock: Clock | None = None
    notes: tuple[Remark, ...] = ()
    inferred: dict[str, Any] = field(default_factory=dict)

    def read(self, table: Table, moment: Moment, *, needs_clock: bool) -> Times:
        if not table.frame.height:
            return Times(np.zeros(0, np.int64), np.zeros(0, bool), offset=None, is_clock=False)
        table = replace(table, reading=replace(table.reading, **self.inferred))
        times = columns.times(table, moment, needs_clock=needs_clock)
        if times.missing.all():
            return times
        if self.clock is None:
            self.clock, self.notes = Clock.of(times), times.notes
        elif (times.is_clock, times.offset is None) != (
            self.clock.is_clock,
            self.clock.offset is None,
        ):
            raise InputError(
                f"Column {moment_name(moment)!r} is not the same kind of time throughout. If only "
                "some have a zone, name that of the others in time_zone (--time-zone)."
            )
        self.inferred |= times.settled
        return times
