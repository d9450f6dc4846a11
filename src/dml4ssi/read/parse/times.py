"""Reading a time column as instants, or as plain numbers that give an order."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.read.options import option
from dml4ssi.read.parse.dates import looks_like_dates, parse_dates
from dml4ssi.read.parse.text import as_text
from dml4ssi.read.parse.values import first_of, parse_numbers, stray_numbers, strays
from dml4ssi.read.table import Table

_MICROSECONDS = pl.Datetime("us")
_COMPACT = r"^[0-9]{8}(?:[0-9]{6})?$"


@dataclass(frozen=True)
class Times:
    """When each row arrived."""

    # On a clock: microseconds since 1970, in UTC if the zone is known. Zero where missing.
    values: Ints | Floats
    missing: Mask
    # Microseconds to add for the local wall clock. None when no zone is known.
    offset: Ints | None
    is_clock: bool


def times(table: Table, name: str) -> Times:
    """Dates, timestamps and durations are a clock. Numbers only give an order and distances."""
    column, zone = table.column(name), table.reading.time_zone
    dtype = column.dtype
    if dtype in (pl.Date, pl.Datetime):
        return _clock(column.cast(_MICROSECONDS) if dtype == pl.Date else column, zone)
    if dtype == pl.Duration:
        return _clock(column.dt.total_microseconds().cast(_MICROSECONDS), None)
    if dtype in (pl.Time, pl.Boolean):
        raise InputError(
            f"Column {name!r} has the type {dtype}, which does not say on which day a row came. "
            "Give dates with times, or numbers."
        )
    compact = table.reading.date_order == "ymd" and as_text(column).str.contains(_COMPACT).all()
    if (dtype.is_integer() or dtype.is_float()) and not compact:
        return _plain(column)
    text = as_text(column)
    if dtype.is_decimal():
        whole = text.cast(pl.Int64, strict=False)
        return _plain(whole if whole.count() == text.count() else text.cast(pl.Float64))
    if not compact and not looks_like_dates(text):
        values = parse_numbers(table, text, exact=True)
        bad = strays(text, values)
        if not bad.any():
            return _plain(values)
        if bad.sum() <= values.count():
            raise stray_numbers(table, text, bad)
    return _written(table, text)


def _plain(column: pl.Series) -> Times:
    if column.dtype.is_integer():
        whole = column.cast(pl.Int64, strict=False)
        if whole.null_count() == column.null_count():
            return Times(_filled(whole), _nulls(whole), None, is_clock=False)
    values = column.cast(pl.Float64).to_numpy()
    missing = ~np.isfinite(values)
    if missing.any():
        values = np.where(missing, 0.0, values)
    if (np.abs(values) < 2.0**63).all() and (values == np.floor(values)).all():
        values = values.astype(np.int64)
    return Times(values, missing, None, is_clock=False)


def _clock(stamps: pl.Series, zone: str | None) -> Times:
    if zone is not None and _zone_of(stamps) is None:
        stamps = _localised(stamps, zone)
    elif zone is not None:
        stamps = stamps.dt.convert_time_zone(zone)
    values = _filled(stamps.dt.epoch("us"))
    offset = None
    if _zone_of(stamps) is not None:
        offset = _filled(stamps.dt.replace_time_zone(None).dt.epoch("us")) - values
    return Times(values, _nulls(stamps), offset, is_clock=True)


def _written(table: Table, text: pl.Series) -> Times:
    wall, offset = parse_dates(table, text)
    zone = table.reading.time_zone
    if not offset.count():
        return _clock(wall, zone)
    instants = wall.dt.epoch("us") - offset
    if zone is not None:
        instants = instants.fill_null(_localised(wall, zone).dt.epoch("us"))
        return _clock(instants.cast(pl.Datetime("us", "UTC")), zone)
    if (naive := wall.is_not_null() & offset.is_null()).any():
        raise InputError(
            f"Column {text.name!r} mixes times with an offset, such as "
            f"{first_of(table, text, offset.is_not_null())}, and without one, such as "
            f"{first_of(table, text, naive)}. Name the zone of the latter, as in "
            f"{option('time_zone', 'Europe/Paris')}."
        )
    return Times(_filled(instants), _nulls(instants), _filled(offset), is_clock=True)


def _localised(wall: pl.Series, zone: str) -> pl.Series:
    """Null where the clocks changed, so that the time came twice or never."""
    return wall.dt.replace_time_zone(zone, ambiguous="null", non_existent="null")


def _zone_of(stamps: pl.Series) -> str | None:
    return stamps.dtype.time_zone if isinstance(stamps.dtype, pl.Datetime) else None


def _filled(column: pl.Series) -> Ints:
    return (column.fill_null(0) if column.null_count() else column).to_numpy()


def _nulls(column: pl.Series) -> Mask:
    return column.is_null().to_numpy() if column.null_count() else np.zeros(len(column), bool)
