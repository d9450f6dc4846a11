"""Sharing a log's time out among its rows, for totals in each unit of time."""

from dataclasses import replace
from functools import partial

import numpy as np

from dml4ssi.errors import InputError
from dml4ssi.log.order import changes
from dml4ssi.log.parts import Parts
from dml4ssi.log.units import Log


def with_elapsed(parts: Parts[Log], per: int) -> tuple[Parts[Log], float]:
    """Each moment lasts until the next, and the last as long as the others do on average.

    `per` is the unit, in microseconds. The log's whole length comes back in that unit.
    """
    first, last, moments = zip(*parts.collect(_extent), strict=True)
    if sum(moments) < 2:
        raise InputError("Every row has the same time, so the log has no length. Check time.")
    end = last[-1] + (last[-1] - first[0]) // (sum(moments) - 1)
    return parts.derive(partial(_shared, per), [*first[1:], end]), (end - first[0]) / per


def _extent(log: Log) -> tuple[int, int, int]:
    assert log.time is not None
    return int(log.time[0]), int(log.time[-1]), int(changes(log.time).sum())


def _shared(per: int, log: Log, end: int) -> Log:
    assert log.time is not None
    opens = changes(log.time)
    moment, length = opens.cumsum() - 1, np.diff(log.time[opens], append=end) / per
    return replace(log, elapsed=log.totals((length / np.bincount(moment, log.size))[moment]))
