"""Schedules as tables: drawing one, and reading one back."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Literal, get_args

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.data import columns
from dml4ssi.data.features import encode
from dml4ssi.data.log import UNKNOWN, Log
from dml4ssi.data.roles import names
from dml4ssi.data.table import Reading, Source, Table, load_table
from dml4ssi.design.blocks import Blocks, without_gaps
from dml4ssi.design.boundaries import MOST_BLOCKS
from dml4ssi.design.spans import Length, Span, parse_span
from dml4ssi.errors import InputError, require_between, require_choice, require_whole

FORMAT_VERSION = 1

Kind = Literal["coins", "optimal", "alternating"]


def schedule(
    *,
    block: Length,
    duration: Length,
    start: str | datetime | None = None,
    markets: Sequence[str] | None = None,
    probability: float = 0.5,
    kind: Kind = "coins",
    time_zone: str | None = None,
    seed: int = 0,
) -> pl.DataFrame:
    """Draw a switchback schedule, which `Switchback(schedule=...)` reads back.

    Args:
        block: The blocks' length, in rows or in clock time. For "optimal", the carryover.
        duration: The experiment's length, a whole number of blocks.
        start: When a schedule in clock time begins.
        markets: Each gets its own coins.
        probability: The chance that a block is treated.
        kind: "coins" flips one for each block. "optimal" is the design of Bojinov, Simchi-Levi
            and Zhao, whose first and last blocks are twice as long. "alternating" flips only the
            first block's, and is analysed with `Alternating`.
        time_zone: The zone of `start`, and of the times written.
        seed: The same seed gives the same schedule.
    """
    require_choice("kind", kind, get_args(Kind))
    require_between("probability", probability, 0, 1)
    require_whole("seed", seed, 0)
    if kind != "coins" and probability != 0.5:
        raise InputError(f"The {kind} design uses fair coins: leave probability at 0.5.")
    length = parse_span("block", block, positive=True)
    labels = names("markets", markets) or ("",)
    if len(set(labels)) < len(labels):
        raise InputError("markets names the same market twice. Name each once.")
    edges = _edges(length, parse_span("duration", duration, positive=True), kind, len(labels))
    arm = np.random.default_rng(seed).random((len(labels), len(edges) - 1)) < probability
    if kind == "alternating":
        arm = arm[:, :1] ^ (np.arange(len(edges) - 1) % 2 == 1)
    places = pl.Series(edges)
    if length.clock:
        if start is None:
            raise InputError('A schedule in clock time needs start, such as "2026-03-02 00:00".')
        begins = parse_instant("start", start, Reading(time_zone=time_zone))
        places = (places + int(begins.values[0])).cast(pl.Datetime("us"))
        if begins.offset is not None:
            places = places.dt.replace_time_zone("UTC").dt.convert_time_zone(time_zone or "UTC")
    elif start is not None:
        raise InputError("A schedule in rows begins at row 0: leave start out.")
    index = np.tile(np.arange(len(edges) - 1), len(labels))
    table = pl.DataFrame(
        {
            "market": np.repeat(labels, len(edges) - 1),
            "start": places[index],
            "end": places[index + 1],
            "arm": arm.ravel().astype(np.int8),
        }
    ).with_columns(probability=pl.lit(probability), format_version=pl.lit(FORMAT_VERSION))
    return table if markets else table.drop("market")


def _edges(length: Span, total: Span, kind: Kind, markets: int) -> Ints:
    count, rest = divmod(total.size, length.size)
    fewest = 4 if kind == "optimal" else 2
    if total.clock != length.clock or rest or not fewest <= count <= MOST_BLOCKS // markets:
        raise InputError(
            f"duration ({total}) must be a whole number of blocks ({length}) in the same unit: "
            f"at least {fewest}, and at most {MOST_BLOCKS:,} over all markets."
        )
    edges = np.arange(count + 1) * length.size
    return np.delete(edges, [1, count - 1]) if kind == "optimal" else edges


def parse_instant(option: str, value: object, reading: Reading) -> columns.Times:
    """One moment, read as a time column's would be."""
    moment = columns.times(load_table({option: [value]}, [option], reading), option)
    if not moment.is_clock or moment.missing.any():
        raise InputError(f'{option} must be a time such as "2026-03-02 09:00", not {value!r}.')
    return moment


def require_same_clock(what: str, times: columns.Times, log: Log) -> None:
    """Refuse to compare times that have a zone with times that have none."""
    if (times.offset is None) != (log.offset is None):
        raise InputError(
            f"Of {what} and the log's times, one has a time zone and the other has none. "
            "Name the missing zone with time_zone (--time-zone)."
        )


def read_schedule(source: Source, log: Log, reading: Reading) -> tuple[Blocks, float | None]:
    """The blocks of the log's markets, and the probability that the schedule records."""
    market, reading = log.roles.market, replace(reading, sheet=None)
    extras = list(dict.fromkeys(["market", market or "market", "probability", "format_version"]))
    table = load_table(source, ["start", "end", "arm"], reading, optional=extras)
    if not table.frame.height:
        raise InputError("The schedule has no rows.")
    version = _one_value(table, "format_version")
    if version not in (None, FORMAT_VERSION):
        raise InputError(
            f"The schedule has format version {version:g}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade dml4ssi."
        )
    start, end, arm = columns.times(table, "start"), columns.times(table, "end"), _arms(table, log)
    if start.is_clock:
        require_same_clock("the schedule", start, log)
    bad = start.missing | end.missing | (arm == UNKNOWN) | (end.values <= start.values)
    if bad.any() or start.is_clock != end.is_clock:
        raise InputError(
            f"The schedule's {table.where(int(bad.argmax()))} lacks a start, a later end or an arm."
        )
    owner, rows = _owners(table, log)
    order = np.lexsort((start.values[rows], owner))
    owner, rows = owner[order], rows[order]
    begins, ends = start.values[rows].astype(np.int64), end.values[rows].astype(np.int64)
    overlaps = rows[1:][(owner[1:] == owner[:-1]) & (begins[1:] < ends[:-1])]
    if len(overlaps):
        raise InputError(
            f"The schedule's {table.where(int(overlaps[0]))} overlaps another block of its market. "
            "If it covers several markets, name the log's market column with market (--market)."
        )
    blocks = without_gaps(owner, begins, ends, arm[rows], start.is_clock)
    return blocks, _one_value(table, "probability")


def _arms(table: Table, log: Log) -> Ints:
    """The schedule's arms: in the log's labels, or as the 1 and 0 that `schedule` writes."""
    written = "format_version" in table.frame.columns
    labels = (None, None) if written else (log.roles.treated, log.roles.control)
    try:
        return columns.arms(table, "arm", *labels)
    except InputError:
        return columns.arms(table, "arm", None, None)


def _one_value(table: Table, name: str) -> float | None:
    if name not in table.frame.columns:
        return None
    values = np.unique(columns.numbers(table, name))
    if len(values) != 1 or not np.isfinite(values[0]):
        raise InputError(f"The schedule's column {name!r} must hold one value throughout.")
    return float(values[0])


def _owners(table: Table, log: Log) -> tuple[Ints, Ints]:
    """Pairs of market and schedule row. A schedule without markets applies to them all."""
    rows, count = np.arange(table.frame.height), len(log.markets)
    named = [name for name in ("market", log.roles.market) if name in table.frame.columns]
    if log.roles.market is None or not named:
        return np.repeat(np.arange(count), len(rows)), np.tile(rows, count)
    owner = encode(columns.labels(table, str(named[0])), log.markets)
    absent = np.setdiff1d(np.arange(count), owner)
    if len(absent):
        raise InputError(f"The schedule has no blocks for market {log.markets[absent[0]]!r}.")
    return owner[owner >= 0], rows[owner >= 0]
