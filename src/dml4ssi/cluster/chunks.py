"""Chunks of a log's files, and how each is read so that it agrees with the whole.

A chunk alone could infer a column's format, such as the order of its dates, wrongly or not at all.
So every chunk first sends a sample, and the formats are inferred from those as one table.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.cluster.remote import Remote
from dml4ssi.errors import InputError
from dml4ssi.log import Roles
from dml4ssi.log.extent import Extent
from dml4ssi.log.features import encode
from dml4ssi.log.footers import totals_note, without_totals
from dml4ssi.log.order import rank_in_market
from dml4ssi.log.period import WHOLE_LOG, Period, Selection, within_period
from dml4ssi.read.database import database_table
from dml4ssi.read.files import File, find_files, is_path
from dml4ssi.read.formats.columnar import count_rows, is_parquet
from dml4ssi.read.formats.detect import blaming, read_file
from dml4ssi.read.limits import MAX_CATEGORIES, piece_rows, require_columns
from dml4ssi.read.names import Wanted
from dml4ssi.read.options import Part
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import as_labels
from dml4ssi.read.table import Origin, Reading, Source, Table, one_table, require_memory_for
from dml4ssi.remarks import Remark

SAMPLED_ROWS, MOST_SAMPLED = 200, 200_000  # of each chunk, and of them all


@dataclass(frozen=True)
class Chunk:
    """Some rows of a Parquet file, or the whole of any file."""

    name: str
    path: Path
    row_range: range | None = None  # within the file; None for all of it
    rows: int = 0  # in the experiment's period
    earlier: int = 0  # rows from before that period
    before: int = 0  # rows in all earlier chunks, as they were stored
    # For markets that are listed one after another with no time: each one's rows in earlier chunks,
    # and in the whole log. Otherwise empty.
    market_rows: Mapping[str, tuple[int, int]] = field(default_factory=dict)


@dataclass(frozen=True)
class Reader:
    """Reads any chunk with the formats that were inferred for the whole log."""

    roles: Roles
    drop_missing: bool
    template: Table  # no rows, but the whole log's formats and arm labels
    categories: tuple[str, ...] = ()
    period: Period = WHOLE_LOG

    def read(self, chunk: Chunk) -> Part:
        with blaming(chunk.name):
            file = File(chunk.name, chunk.path)
            wanted = Wanted(tuple(self.roles.columns))
            return read_file(file, wanted, self.template.reading, chunk.row_range)

    def table(self, chunk: Chunk) -> Table:
        return self.select(chunk, self.read(chunk))[0]

    def whole_table(self, chunk: Chunk) -> Table:
        """With the rows outside the period too."""
        return replace(self, period=WHOLE_LOG).table(chunk)

    def select(self, chunk: Chunk, part: Part) -> tuple[Table, Selection]:
        """The chunk as a Table, without a total row or the rows outside the period."""
        skipped = chunk.row_range.start if chunk.row_range else 0
        origin = Origin(chunk.name, part.frame.height, part.lines, skipped)
        table = replace(self.template, frame=part.frame, origins=(origin,), before=chunk.before)
        if chunk.row_range is None:
            table, _ = without_totals(table, self.roles, self.drop_missing)
        table, selection = within_period(table, self.roles, self.period)
        labelled = (as_labels(table.column(name)).cast(pl.Categorical) for name in self.categories)
        return replace(table, frame=table.frame.with_columns(labelled)), selection

    def clock(self, chunk: Chunk, table: Table, extent: Extent) -> tuple[Ints | Floats, Ints]:
        """The times that are neither missing nor stray, and their rows; or else the `order`."""
        if self.roles.time is None:
            return self.order(chunk, table), np.arange(chunk.rows)
        times = columns.times(table, self.roles.time, needs_clock=self.roles.on_clock)
        rows = np.flatnonzero(~times.missing & ~extent.excludes(times.values))
        return times.values[rows], rows

    def order(self, chunk: Chunk, table: Table) -> Ints | Floats:
        """A stand-in for time: each row's position in the whole log.

        Where markets are listed one after another, it is the share of the way through its market.
        """
        if not chunk.market_rows:
            return np.arange(chunk.rows) + chunk.before
        labels = columns.labels(table, str(self.roles.market))
        market = encode(labels, tuple(chunk.market_rows))
        earlier, total = np.array([*chunk.market_rows.values()])[market].T
        return np.asarray((earlier + rank_in_market(market) + 0.5) / total)


@dataclass(frozen=True)
class _Preview:
    """What a worker reports of a chunk before the formats are known."""

    sample: Part
    rows: int
    selection: Selection
    dropped_totals: int  # total rows
    arm_labels: pl.Series
    market_runs: pl.DataFrame  # without times: each run of one market's rows, up to a limit


def survey(
    client: Any, source: Source, roles: Roles, reading: Reading, drop_missing: bool, period: Period
) -> tuple[list[Chunk], Reader, Table, Selection]:
    """List the chunks, and infer the log's formats from a sample of each.

    Returns the chunks that have any rows, their reader, a table without rows that holds
    the notes and can say which file a row is in, and what the period left out.
    """
    chunks, skipped = _list_chunks(source, len(roles.columns))
    sample_rows = max(min(SAMPLED_ROWS, MOST_SAMPLED // len(chunks)), 2)

    def preview_all(reader: Reader) -> list[_Preview]:
        return Remote(client, chunks).collect(partial(_preview, reader, sample_rows))

    def joined(previews: Sequence[_Preview]) -> Table:
        samples = _file_samples(chunks, previews)
        return one_table(samples, skipped, Wanted(tuple(roles.columns)), reading)

    previews = preview_all(Reader(roles, drop_missing, Table(pl.DataFrame(), reading)))
    sample = joined(previews)
    time_options, time_notes = _time_options(sample, roles)
    template = Table(
        pl.DataFrame(), replace(reading, **time_options), decimal_hint=sample.decimal_hint
    )
    selection = Selection()
    if period.is_stated:  # now that the times can be read, the labels are taken from it alone
        previews = preview_all(Reader(roles, drop_missing, template, period=period))
        selection = sum((preview.selection for preview in previews), selection)
        selection.require_rows(sum(preview.rows for preview in previews))
        sample = joined(previews)

    arm_labels = pl.concat([preview.arm_labels for preview in previews])
    template = replace(template, arms=tuple(arm_labels.unique(maintain_order=True).drop_nulls()))
    reader = Reader(roles, drop_missing, template, _categories(sample, roles), period)

    placed = []
    file_rows = dict.fromkeys((chunk.name for chunk in chunks), 0)
    before = 0
    for chunk, preview, market_rows in zip(chunks, previews, _market_rows(previews), strict=True):
        stored_rows = preview.rows + preview.selection.outside
        if stored_rows:
            counted = replace(chunk, rows=preview.rows, earlier=preview.selection.before)
            placed.append(replace(counted, before=before, market_rows=market_rows))
        file_rows[chunk.name] += stored_rows
        before += stored_rows

    dropped_totals = sum(preview.dropped_totals for preview in previews)
    notes = (*sample.notes, *totals_note(dropped_totals), *time_notes)
    origins = tuple(Origin(name, rows, lines=None) for name, rows in file_rows.items())
    return placed, reader, replace(template, notes=notes, origins=origins), selection


def _file_samples(chunks: Sequence[Chunk], previews: Sequence[_Preview]) -> dict[str, Part]:
    """Each file's sample, from those of its chunks."""
    samples: dict[str, Part] = {}
    for chunk, preview in zip(chunks, previews, strict=True):
        earlier = [samples[chunk.name].frame] if chunk.name in samples else []
        frame = pl.concat([*earlier, preview.sample.frame])
        samples[chunk.name] = replace(preview.sample, frame=frame)
    return samples


def _list_chunks(source: Source, columns: int) -> tuple[list[Chunk], list[Path]]:
    """The chunks, and the files passed over. Only a long Parquet file makes more than one chunk."""
    require_columns(columns)
    paths, skipped = find_files(source) if is_path(source) else ([], [])
    if not paths or not all(path.is_file() for path in paths) or database_table(source):
        raise InputError(
            "On a cluster, the log must be files that every worker can read. Write it to Parquet, "
            "or leave cluster out."
        )
    chunks = []
    size = piece_rows(columns)
    for path in paths:
        file = File(str(path), path)
        with blaming(file.name):
            rows = range(count_rows(file) if is_parquet(file) else 0)
        if len(rows) > size:
            row_ranges = [rows[start : start + size] for start in rows[::size]]
            chunks += [Chunk(file.name, path.absolute(), row_range) for row_range in row_ranges]
        else:
            chunks.append(Chunk(file.name, path.absolute()))
    return chunks, skipped


def _preview(reader: Reader, sample_rows: int, chunk: Chunk) -> _Preview:
    roles = reader.roles
    if chunk.row_range is None:
        require_memory_for([File(chunk.name, chunk.path)], len(roles.columns))
    part = reader.read(chunk)
    table, selection = reader.select(chunk, part)
    rows = table.frame.height
    market_runs = pl.DataFrame()
    if roles.market is not None and roles.time is None:
        markets = columns.labels(table, roles.market)
        market_runs = markets.rle().struct.unnest().head(MAX_CATEGORIES + 1)
    sample = table.frame.gather_every(rows // sample_rows + 1)
    arm_labels = columns.labels(table, str(roles.treatment)).unique(maintain_order=True)
    return _Preview(
        sample=replace(part, frame=sample, lines=None),
        rows=rows,
        selection=selection,
        dropped_totals=part.frame.height - rows - selection.outside,
        arm_labels=arm_labels.head(MAX_CATEGORIES),
        market_runs=market_runs,
    )


def _time_options(sample: Table, roles: Roles) -> tuple[Mapping[str, Any], tuple[Remark, ...]]:
    """The reading options that the times imply, and notes. A fault is left to its own chunk."""
    with suppress(InputError):
        if roles.time is not None:
            times = columns.times(sample, roles.time, needs_clock=roles.on_clock)
            return times.settled, times.notes
    return {}, ()


def _categories(sample: Table, roles: Roles) -> tuple[str, ...]:
    """The features that are categories, even if some file has only digits in them."""
    categories = []
    for name in roles.features:
        with suppress(InputError):
            if columns.feature(sample, name).dtype == pl.String:
                categories.append(name)
    return tuple(categories)


def _market_rows(previews: Sequence[_Preview]) -> list[dict[str, tuple[int, int]]]:
    """Each chunk's `market_rows`: empty unless there are several markets, each in one run."""
    by_chunk: list[dict[str, tuple[int, int]]] = [{} for _ in previews]
    chunk_runs = [
        preview.market_runs.with_columns(chunk=index)
        for index, preview in enumerate(previews)
        if preview.market_runs.height
    ]
    if not chunk_runs:
        return by_chunk
    runs = pl.concat(chunk_runs)  # "value" is the market's label, and "len" the run's rows
    markets = runs["value"].n_unique()
    if markets > 1 and markets == len(runs["value"].rle()):
        size = pl.col("len").cast(pl.Int64)
        counts = runs.select(
            "chunk",
            "value",
            earlier=(size.cum_sum() - size).over("value"),
            total=size.sum().over("value"),
        )
        for chunk, label, earlier, total in counts.iter_rows():
            by_chunk[chunk][label] = (earlier, total)
    return by_chunk
