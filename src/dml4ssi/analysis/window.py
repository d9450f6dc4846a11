"""Outcomes that take time to mature: the rows that are younger than `window` wait."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dml4ssi.design.spans import MINUTE, Span
from dml4ssi.errors import InputError, TooShort, counted
from dml4ssi.log import Log, Parts
from dml4ssi.read.options import NEEDS_CLOCK
from dml4ssi.read.parse.times import minute_text
from dml4ssi.remarks import Remark

IMMATURE = "an outcome that is still maturing"  # as a reason to leave a row out


@dataclass(frozen=True)
class Export:
    """When the log was exported: at `until`, or else just after its last row."""

    time: int
    offset: int  # of the local clock then
    is_stated: bool
    last_row: int  # its time

    @staticmethod
    def of(parts: Parts[Log], head: Log) -> "Export":
        last_time, offset = parts.collect(_last_time)[-1]
        if (until := head.selection.until) is None:
            return Export(last_time + 1, offset, is_stated=False, last_row=last_time)
        return Export(until.on_clock(offset), offset, until.is_stated, last_row=last_time)

    def local_text(self, time: int) -> str:
        return minute_text(time + self.offset)


def _last_time(log: Log) -> tuple[int, int]:
    assert log.time is not None
    return int(log.time[-1]), 0 if log.offset is None else int(log.offset[-1])


@dataclass(frozen=True)
class Maturity:
    """Which rows were at least `window` old when the log was exported."""

    window: Span
    export: Export
    mature_rows: int  # they are the log's first

    @staticmethod
    def of(parts: Parts[Log], head: Log, window: Span) -> "Maturity":
        if head.time is None:
            raise InputError(f"window (--window) is a span of time, so {NEEDS_CLOCK}")
        export = Export.of(parts, head)
        cutoff = export.time - window.size
        by_part = parts.collect(lambda log: int(np.searchsorted(np.asarray(log.time), cutoff)))
        return Maturity(window, export, sum(by_part))

    @property
    def basis(self) -> str:
        """A sentence on the moment from which the rows' ages are counted."""
        moment = self.export.local_text(self.export.time)
        if self.export.is_stated:
            return f"Ages are counted from until, {moment}."
        is_last_row = self.export.time == self.export.last_row + 1
        last = "the log's last row" if is_last_row else "the last event"
        return (
            f"Ages are counted from {last}, at {moment}. If it was exported later, say when in "
            "until (--until)."
        )

    def require_rows(self, head: Log) -> None:
        if self.mature_rows:
            return
        assert head.time is not None
        first_mature = self.export.local_text(int(head.time[0]) + self.window.size + MINUTE - 1)
        raise TooShort(
            f"No row is {self.window} old yet, as window (--window) asks. The first will be at "
            f"{first_mature}: run it again some time after that. {self.basis}"
        )

    def note(self, rows: int) -> Remark:
        text = (
            f"Left out {counted(rows, 'row')} under {self.window} old, whose outcomes may still "
            f"change. {self.basis}"
        )
        return Remark("immature_rows", text, n=rows)


@contextmanager
def short_for_window(note: Remark) -> Iterator[None]:
    """A refusal for want of rows also says that more are maturing."""
    try:
        yield
    except TooShort as error:
        raise TooShort(f"{error} {note} Run it again when more have matured.") from None
