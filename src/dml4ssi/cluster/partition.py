"""Range partitioning by time: from files in any order to parts that are consecutive in time."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.cluster.chunks import Chunk, Reader, survey
from dml4ssi.cluster.client import submit
from dml4ssi.cluster.inventory import Inventory, join_vocabulary, take_inventory
from dml4ssi.cluster.remote import Remote
from dml4ssi.errors import InputError
from dml4ssi.log import Log, Roles
from dml4ssi.log.build import expand_and_sort, read_rows
from dml4ssi.log.extent import Extent, find_extent
from dml4ssi.log.features import unused_name
from dml4ssi.log.labels import Vocabulary
from dml4ssi.log.missing import MissingValues
from dml4ssi.log.period import Period
from dml4ssi.log.repeats import duplicate_warnings
from dml4ssi.log.sorting import SIDE_BY_SIDE, TieOrder, no_times
from dml4ssi.read.limits import piece_rows
from dml4ssi.read.names import Wanted
from dml4ssi.read.table import Reading, Source, stack_frames

FEWEST_PARTS = 4
MOST_REREADS = 2.5  # the mean number of times that a row may be read, before a shuffle is used


@dataclass(frozen=True)
class Partitioner:
    """Cuts chunks at times. Part i holds the times from edges[i − 1] up to, but not, edges[i]."""

    reader: Reader
    extent: Extent
    edges: Ints | Floats

    @property
    def added_columns(self) -> tuple[str, str]:
        """Names for each row's position in the table, and for its `Reader.order` in a market."""
        taken = self.reader.roles.columns
        return unused_name("row", taken), unused_name("clock", taken)

    def part_of(self, times: Ints | Floats) -> Ints:
        return np.searchsorted(self.edges, times, side="right")

    def cut(self, chunk: Chunk, parts: Sequence[int]) -> dict[int, Any]:
        """The chunk's rows in each of these parts, as Arrow tables, whose size Dask can see."""
        table = self.reader.table(chunk)
        times, rows = self.reader.clock(chunk, table, self.extent)
        part_of_row = self.part_of(times)
        row_column, clock_column = self.added_columns
        positions = table.stored(np.arange(chunk.rows)) + chunk.before
        frame = table.frame.with_columns(pl.Series(row_column, positions))
        if chunk.market_rows:
            frame = frame.with_columns(pl.Series(clock_column, times))
        return {part: frame[rows[part_of_row == part]].to_arrow() for part in parts}

    def reread(self, chunks: Sequence[Chunk], part: int) -> list[Any]:
        """One part's rows of each chunk, read afresh from the files."""
        return [self.cut(chunk, [part])[part] for chunk in chunks]

    def assemble(self, labels: Vocabulary, tie_order: TieOrder, pieces: list[Any]) -> Log:
        """One part as a Log, from its rows of each chunk."""
        roles = self.reader.roles
        template = self.reader.template
        row_column, clock_column = self.added_columns
        frames = {
            str(index): pl.DataFrame(piece) for index, piece in enumerate(filter(len, pieces))
        }
        wanted = Wanted(tuple(roles.columns), optional=self.added_columns)
        frame = stack_frames(frames, wanted, template.decimal_hint)
        if clock_column in frame:
            frame = frame.sort(clock_column, maintain_order=True)
        # The inventory has already refused missing values, unless they may be dropped.
        table = replace(template, frame=frame)
        log, times = read_rows(table, roles, drop_missing=True, labels=labels)
        log = expand_and_sort(log, times, self.extent, tie_order, labels)
        return replace(log, row=frame[row_column].to_numpy()[log.row])


def partition(
    client: Any,
    source: Source,
    roles: Roles,
    reading: Reading,
    drop_missing: bool,
    tie_order: TieOrder,
    period: Period,
) -> tuple[Remote, Log, int, Remote]:
    """The log's parts, its first row with the labels of the whole, and its number of rows.

    Last come the tables, as they were stored, of the chunks that have rows from before `since`.
    """
    # First pass: the formats.
    chunks, reader, outline, selection = survey(
        client, source, roles, reading, drop_missing, period
    )
    earlier_tables = Remote(client, [chunk for chunk in chunks if chunk.earlier])
    chunks = [chunk for chunk in chunks if chunk.rows]
    consecutive_markets = bool(chunks[0].market_rows)
    if consecutive_markets and roles.weights is not None:
        raise InputError("On a cluster, weights in several markets need time (--time).")

    # Second pass: the labels, and the times at which to cut.
    total = sum(chunk.rows for chunk in chunks)
    inventories = Remote(client, chunks).collect(partial(take_inventory, reader, total))
    vocabulary = join_vocabulary(inventories, roles)
    extent = Extent()
    if hours := [chunk.hours for chunk in inventories if chunk.hours is not None]:
        extent = find_extent(hours, roles, selection, outline, drop_missing)
    samples = [_kept_times(inventory, extent) for inventory in inventories]
    if not any(map(len, samples)):
        raise no_times(roles)
    edges = _edges(inventories, samples, part_rows=piece_rows(len(roles.columns)))

    # Third pass: the parts, and the rows of each market that come before each.
    partitioner = Partitioner(reader, extent, edges)
    pieces = _pieces(client, partitioner, chunks, samples)
    logs = pieces.derive(partial(partitioner.assemble, vocabulary, tie_order))
    sizes, heads = zip(*logs.collect(_size_and_head), strict=True)
    earlier = np.cumsum(sizes, axis=0) - sizes

    unplaced = total - sum(chunk.timed_rows for chunk in inventories) + extent.stray_rows
    fingerprints = [fingerprint for chunk in inventories for fingerprint in chunk.fingerprints]
    others = _sum_counts(chunk.head.others for chunk in inventories)
    missing = sum((chunk.head.missing for chunk in inventories), MissingValues())
    notes = (*outline.notes, *extent.notes, *selection.notes, *missing.fill_notes(roles.fill))
    if consecutive_markets:
        notes += (SIDE_BY_SIDE,)
    head = replace(
        heads[0],
        missing=missing,
        others=dict(sorted(others.items())),
        unplaced=unplaced,
        selection=selection,
        notes=notes,
        warnings=(*extent.warnings, *duplicate_warnings(fingerprints, outline)),
    )
    parts = logs.derive(partial(_place, unplaced), earlier.tolist())
    return parts, head, int(np.sum(sizes)), earlier_tables.derive(reader.whole_table)


def _sum_counts(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    return dict(sum(map(Counter, counts), Counter[str]()))


def _kept_times(inventory: Inventory, extent: Extent) -> Ints | Floats:
    """A chunk's sample of times without the strays, still from its first to its last."""
    hours = inventory.hours
    if hours is None or not (len(extent.strays) or len(extent.mistimed)):
        return inventory.time_quantiles
    times = np.sort(np.concatenate([inventory.time_quantiles, hours["first"], hours["last"]]))
    return np.asarray(times[~extent.excludes(times)])


def _edges(
    inventories: Sequence[Inventory], samples: Sequence[Ints | Floats], part_rows: int
) -> Ints | Floats:
    """Times that cut the log into about equal parts of up to about `part_rows`, none empty.

    They are weighted quantiles of the sampled times, each of which stands for an equal share of
    its chunk's rows.
    """
    times = np.concatenate([sample for sample in samples if len(sample)])
    sample_sizes = [len(sample) for sample in samples]
    rows_per_time = [chunk.timed_rows for chunk in inventories] / np.maximum(sample_sizes, 1)
    order = np.argsort(times)
    cumulative_rows = np.repeat(rows_per_time, sample_sizes)[order].cumsum()
    total = cumulative_rows[-1]
    parts = max(int(np.ceil(total / part_rows)), FEWEST_PARTS)
    targets = np.arange(1, parts) * total / parts
    edges = np.unique(times[order][np.searchsorted(cumulative_rows, targets)])
    inner: Ints | Floats = edges[edges > times.min()]
    return inner


def _pieces(
    client: Any, partitioner: Partitioner, chunks: Sequence[Chunk], samples: Sequence[Ints | Floats]
) -> Remote:
    """For each part, its rows of each chunk."""
    parts = range(len(partitioner.edges) + 1)
    parts_of_chunk = []
    for sample in samples:
        first, last = partitioner.part_of(sample[[0, -1]]) if len(sample) else (0, -1)
        parts_of_chunk.append(range(first, last + 1))
    chunks_of_part = [
        [index for index, spanned in enumerate(parts_of_chunk) if part in spanned] for part in parts
    ]

    rows_read = sum(chunks[index].rows for indices in chunks_of_part for index in indices)
    if rows_read / sum(chunk.rows for chunk in chunks) <= MOST_REREADS:
        sources = [[chunks[index] for index in indices] for indices in chunks_of_part]
        return Remote(client, sources).derive(partitioner.reread, parts)

    # Each file spans much of the log: shuffle once, and let the workers spill the pieces.
    tasks = [(chunk, list(spanned)) for chunk, spanned in zip(chunks, parts_of_chunk, strict=True)]
    cut_chunks = submit(client, partitioner.cut, tasks)
    pieces = [
        [client.submit(getitem, cut_chunks[index], part) for index in chunks_of_part[part]]
        for part in parts
    ]
    return Remote(client, pieces)


def _size_and_head(log: Log) -> tuple[Ints, Log]:
    """The part's rows in each market, and its first row."""
    return np.bincount(log.market, minlength=len(log.markets)), log.head


def _place(unplaced: int, log: Log, earlier: list[int]) -> Log:
    """Tell a part where it stands in the whole."""
    return replace(log, first_rank=sum(earlier), earlier=tuple(earlier), unplaced=unplaced)
