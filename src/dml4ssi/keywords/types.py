"""The types of the keywords' values."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date, timedelta
from typing import Literal

Several = str | Sequence[str]
Names = str | Iterable[str] | None
Length = int | str | timedelta  # rows, or clock time
Instant = str | date | float  # a datetime is a date
Known = float | str | Sequence[float | str] | None  # propensities, as numbers or columns
Method = Literal["auto", "batch-means", "m-dependent", "iid"]
Aggregate = Literal["sum", "count", "any", "mean", "max"]
Filter = Mapping[str, object]  # the value, or the list of values, that each column has to hold
MetricName = Literal["mean", "total", "count", "ratio", "quantile"]
TimeUnit = Literal["s", "ms", "us", "ns", "m", "h", "d", "excel", "hhmm", "hhmmss", "none"]
ScheduleKind = Literal["coins", "optimal", "alternating"]
