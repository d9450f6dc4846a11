"""Reading a time column as instants, or as plain numbers that give an order."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.errors import InputError
from dml4ssi.read.options import option
from dml4ssi.read.parse import epochs
from dml4ssi.read.parse.dates import looks_like_dates, parse_dates, share_of_dates
from dml4ssi.read.parse.day_times import times_of_day
from dml4ssi.read.parse.text import as_text
from dml4ssi.read.parse.values import (
    first_of,
    not_numbers_error,
    parse_numbers,
    refuse_rows,
    unparsed,
)
from dml4ssi.read.parse.zones import localised
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

Moment = str | tuple[str, str]  # a column, or a date's and a time of day's

FEWEST_DAYS = 7  # fewer numbers of six digits can be dates by chance
_MICROSECONDS = pl.Datetime("us")
_ORDER_ONLY = f" If they only give an order, pass {option('time_unit', 'none')}."


@dataclass(frozen=True)
class Times:
    """When each row arrived."""

    # On a clock: microseconds since 1970, in UTC if the zone is known. Zero where missing.
    values: Ints | Floats
    missing: Mask
    # Microseconds to add for the local wall clock. None when no zone is known.
    offset: Ints | None
    is_clock: bool
    inferred: Mapping[str, Any] = field(default_factory=dict)  # options that the values settled
    notes: tuple[Remark, ...] = ()
    finer: Ints | Floats | None = None  # nanoseconds, which still give the order

    @property
    def settled(self) -> dict[str, Any]:
        """The reading options under which any part of the column is read as the whole was."""
        return {name: value for name, value in self.inferred.items() if value}

    @property
    def wall(self) -> Ints | Floats:
        return self.values if self.offset is None else self.values + self.offset


def moment_name(moment: Moment) -> str:
    return moment if isinstance(moment, str) else " + ".join(moment)


def moment_text(microseconds: int) -> str:
    """A time as a person would write it."""
    unit: Any = "us" if microseconds % epochs.SECOND else "s"
    text = np.datetime_as_string(np.datetime64(int(microseconds), "us"), unit)
    return str(text).replace("T", " ")


def minute_text(microseconds: int) -> str:
    """The same, rounded down to the minute."""
    minute = 60 * epochs.SECOND
    return moment_text(microseconds // minute * minute).removesuffix(":00")


def times(table: Table, moment: Moment, *, needs_clock: bool = False) -> Times:
    """Dates, timestamps and durations are a clock, and so are numbers that evidently are times.

    Other numbers only give an order and distances. With `needs_clock`, whole days and a few dates
    in digits count as evident too.
    """
    if isinstance(moment, str):
        return _from_column(table, moment, needs_clock)
    date, time = moment
    return _from_date_and_time(table, date, time)


def _from_column(table: Table, name: str, needs_clock: bool) -> Times:
    column = table.column(name)
    zone = table.reading.time_zone
    dtype = column.dtype
    if dtype in (pl.Date, pl.Datetime):
        return _from_timestamps(column.cast(_MICROSECONDS) if dtype == pl.Date else column, zone)
    if dtype == pl.Duration:
        since = column.dt.total_microseconds().cast(_MICROSECONDS)
        return _from_timestamps(epochs.within_calendar(since), None)
    if dtype in (pl.Time, pl.Boolean):
        raise _no_date_error(name, f"has the type {dtype}")
    if dtype.is_integer() or dtype.is_float():
        return _from_numbers(table, name, _plain_numbers(column), needs_clock)
    text = as_text(column)
    if dtype.is_decimal():
        whole = text.cast(pl.Int64, strict=False)
        values = whole if whole.count() == text.count() else text.cast(pl.Float64)
        return _from_numbers(table, name, _plain_numbers(values), needs_clock)
    if not looks_like_dates(text):
        values = parse_numbers(table, text, exact=True)
        bad = unparsed(text, values)
        if not bad.any():
            return _from_numbers(table, name, _plain_numbers(values), needs_clock)
        if bad.sum() <= values.count():
            raise not_numbers_error(table, text, bad)
        if text.filter(bad).str.contains(r"^[0-9]{1,2}:[0-9]{2}[^/-]*$").all():
            raise _no_date_error(name, f"holds times of day, such as {first_of(table, text, bad)}")
    return _from_text(table, text)


def _no_date_error(name: str, fault: str) -> InputError:
    return InputError(
        f"Column {name!r} {fault}, which does not say on which day a row came. Name the date's "
        f'column before it, as in time=["date", "{name}"] (--time date,{name}).'
    )


def _from_date_and_time(table: Table, date: str, time: str) -> Times:
    unit: Any = "excel" if table.reading.time_unit == "excel" else None
    unzoned = replace(table, reading=replace(table.reading, time_zone=None, time_unit=unit))
    days = _from_column(unzoned, date, needs_clock=True)
    if not days.is_clock and not days.missing.all():
        raise InputError(
            f"Column {date!r} holds numbers that are not dates. Name the date's column first and "
            "the time of day's second."
        )
    remedy = f"If it holds whole times, name it alone, without {time!r}."
    refuse_rows(table, date, days.wall % epochs.DAY != 0, "more than a date", remedy)
    day = pl.Series(days.wall // epochs.DAY).cast(pl.Date).cast(pl.String)
    clock, clock_unit = times_of_day(table, time)
    text = (day.set(pl.Series(days.missing), None) + " " + clock).alias(moment_name((date, time)))
    zone = table.reading.time_zone or _zone_of(table.column(date))
    parsed = _from_text(replace(table, reading=replace(table.reading, time_zone=zone)), text)
    inferred = {"date_order": days.inferred.get("date_order"), "time_unit": clock_unit}
    notes = days.notes
    if clock_unit and clock_unit != table.reading.time_unit:
        note = f"The numbers in {time!r} are read as with {option('time_unit', clock_unit)}."
        notes += (Remark("time_format_guessed", note),)
    return replace(parsed, inferred=inferred, notes=notes)


def _from_numbers(table: Table, name: str, plain: Times, needs_clock: bool) -> Times:
    """The numbers as a clock, if an option, their size or their digits say that they are one."""
    unit: str | None = table.reading.time_unit
    if unit == "none" or plain.missing.all():
        return plain
    sample = epochs.sample_of(plain.values[~plain.missing] if plain.missing.any() else plain.values)
    if unit is None and (dates := _from_digits(table, name, plain, sample, needs_clock)):
        return dates
    unit = unit or epochs.evident_unit(sample, whole_days=needs_clock)
    if unit is None:
        return replace(plain, inferred={"time_unit": "none"})
    if unit not in epochs.MICROSECONDS:
        raise _no_date_error(name, f"is to be read as {unit}")
    median = float(sample[len(sample) // 2])
    if not epochs.EARLIEST < median * epochs.MICROSECONDS[unit] < epochs.LATEST:
        raise InputError(
            f"Column {name!r} holds numbers such as {median:g}, which in the unit {unit} lie "
            "beyond the calendar. Name their real unit in time_unit (--time-unit)."
        )
    kind = _MICROSECONDS if unit == "excel" else pl.Datetime("us", "UTC")
    stamps = pl.Series(epochs.microseconds(plain.values, unit)).set(pl.Series(plain.missing), None)
    parsed = _from_timestamps(stamps.cast(kind), table.reading.time_zone)
    parsed = replace(parsed, finer=plain.values if unit == "ns" else None)
    if table.reading.time_unit is not None:
        return parsed
    what = (
        f"{epochs.UNIT_NAMES[unit]} since 1970"
        if unit in epochs.UNIT_NAMES
        else "spreadsheet dates"
    )
    note = _guess_note(f"The numbers in {name!r} are read as {what}.", needs_clock)
    return replace(parsed, inferred={"time_unit": unit}, notes=(note,))


def _from_digits(
    table: Table, name: str, plain: Times, sample: Floats, needs_clock: bool
) -> Times | None:
    """Dates such as 20260314 and 260314. Unless dates are expected, it takes no possible count."""
    if plain.values.dtype.kind != "i":
        return None
    order = table.reading.date_order
    dates_expected = needs_clock or order is not None
    median = sample[len(sample) // 2]
    sample_text = epochs.digits_as_dates(pl.Series(sample).cast(pl.Int64, strict=False), median)
    if sample_text is None or share_of_dates(sample_text, order) < (0.9 if dates_expected else 1):
        return None
    digits = pl.Series(name, plain.values).set(pl.Series(plain.missing), None)
    text = cast(pl.Series, epochs.digits_as_dates(digits, median))
    recent = "1990" <= sample_text[len(sample_text) // 2] < "2100"
    if not dates_expected:
        convincing = digits.n_unique() >= FEWEST_DAYS if median < 1e6 else recent
        if not convincing:
            return None
    try:
        parsed = _from_text(table, text)
    except InputError:
        if dates_expected:
            raise
        return None
    if order is not None:
        return parsed
    order = parsed.inferred.get("date_order", "ymd")
    guess = f"The numbers in {name!r} are read as dates, in the order {order}."
    return replace(parsed, inferred={"date_order": order}, notes=(_guess_note(guess, needs_clock),))


def _guess_note(guess: str, needs_clock: bool) -> Remark:
    """The note on a guessed format, with the way out if the analysis can do without a clock."""
    return Remark("time_format_guessed", guess if needs_clock else guess + _ORDER_ONLY)


def _plain_numbers(column: pl.Series) -> Times:
    """Numbers that give only an order and distances, as integers if all are whole."""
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


def _from_timestamps(stamps: pl.Series, zone: str | None) -> Times:
    if zone is not None and _zone_of(stamps) is None:
        stamps = localised(stamps, zone)
    elif zone is not None:
        stamps = stamps.dt.convert_time_zone(zone)
    values = _filled(stamps.dt.epoch("us"))
    offset = None
    if _zone_of(stamps) is not None:
        offset = _filled(stamps.dt.replace_time_zone(None).dt.epoch("us")) - values
    return Times(values, _nulls(stamps), offset, is_clock=True)


def _from_text(table: Table, text: pl.Series) -> Times:
    wall, offset, order = parse_dates(table, text)
    parsed = _with_offsets(table, text, wall, offset)
    return replace(parsed, inferred={"date_order": order} if order else {})


def _with_offsets(table: Table, text: pl.Series, wall: pl.Series, offset: pl.Series) -> Times:
    zone = table.reading.time_zone
    if not offset.count():
        return _from_timestamps(wall, zone)
    instants = wall.dt.epoch("us") - offset
    if zone is not None:
        instants = instants.fill_null(localised(wall, zone).dt.epoch("us"))
        return _from_timestamps(instants.cast(pl.Datetime("us", "UTC")), zone)
    if (naive := wall.is_not_null() & offset.is_null()).any():
        raise InputError(
            f"Column {text.name!r} mixes times with an offset, such as "
            f"{first_of(table, text, offset.is_not_null())}, and without one, such as "
            f"{first_of(table, text, naive)}. Name the zone of the latter, as in "
            f"{option('time_zone', 'Europe/Paris')}."
        )
    return Times(_filled(instants), _nulls(instants), _filled(offset), is_clock=True)


def _zone_of(stamps: pl.Series) -> str | None:
    return stamps.dtype.time_zone if isinstance(stamps.dtype, pl.Datetime) else None


def _filled(column: pl.Series) -> Ints:
    return (column.fill_null(0) if column.null_count() else column).to_numpy()


def _nulls(column: pl.Series) -> Mask:
    return column.is_null().to_numpy() if column.null_count() else np.zeros(len(column), bool)
