"""From files in any order to consecutive stretches of time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints
from dml4ssi.cluster.chunks import Chunk, Inventory, join_vocabulary, list_chunks, take_inventory
from dml4ssi.cluster.client import submit
from dml4ssi.cluster.remote import Remote
from dml4ssi.errors import InputError
from dml4ssi.log import Log, Roles
from dml4ssi.log.build import build_log
from dml4ssi.log.labels import Vocabulary
from dml4ssi.read.table import Reading, Source, Table

MOST_ROWS, MOST_VALUES = 500_000, 8_000_000  # in one part
FEWEST_PARTS = 4
MOST_REREADS = 2.5


@dataclass(frozen=True)
class Cutter:
    """Cuts chunks at times. Part i holds the times from edges[i − 1] up to, but not, edges[i]."""

    roles: Roles
    reading: Reading
    edges: Ints | Floats

    def part_of(self, times: Ints | Floats) -> Ints:
        return np.searchsorted(self.edges, times, side="right")

    def cut(self, chunk: Chunk, parts: Sequence[int]) -> dict[int, Any]:
        """The chunk's rows in each of these parts, as Arrow tables, whose size Dask can see."""
        table = chunk.read(self.roles.columns, self.reading)
        times, rows = chunk.clock(table, self.roles.time)
        part = self.part_of(times)
        return {i: table.frame[rows[part == i]].to_arrow() for i in parts}

    def reread(self, chunks: Sequence[Chunk], part: int) -> list[Any]:
        return [self.cut(chunk, [part])[part] for chunk in chunks]


def partition(
    client: Any,
    source: Source,
    roles: Roles,
    reading: Reading,
    drop_missing: bool,
    stable: bool | None,
) -> tuple[Remote, Log, int]:
    """The log's parts, its first row with the labels of the whole, and its number of rows."""
    if roles.market is not None and roles.time is None:
        raise InputError("On a cluster, market needs time (--time) to put markets on one clock.")
    most = min(MOST_ROWS, MOST_VALUES // len(roles.columns))
    chunks = list_chunks(source, most)
    found = Remote(client, chunks).collect(partial(take_inventory, roles, reading, drop_missing))
    vocabulary = join_vocabulary(found, roles)
    cutter = Cutter(roles, reading, _edges(chunks, found, most))
    spans = [
        range(first, last + 1)
        for first, last in (cutter.part_of(one.times[[0, -1]]) for one in found)
    ]
    parts = range(len(cutter.edges) + 1)
    holders = [[c for c, span in enumerate(spans) if i in span] for i in parts]
    reread = sum(chunks[c].rows for held in holders for c in held) / sum(c.rows for c in chunks)
    if reread <= MOST_REREADS:
        wanted = [[chunks[c] for c in held] for held in holders]
        pieces = Remote(client, wanted).derive(cutter.reread, parts)
    else:  # each file spans much of the log: shuffle once, and let the workers spill the pieces
        cut = submit(client, cutter.cut, [(c, list(s)) for c, s in zip(chunks, spans, strict=True)])
        shuffled = [[client.submit(getitem, cut[c], i) for c in holders[i]] for i in parts]
        pieces = Remote(client, shuffled)
        del cut
    logs = pieces.derive(partial(_assemble, roles, reading, vocabulary, stable))

    sizes, heads = zip(*logs.collect(_size_and_head), strict=True)
    earlier = np.cumsum(sizes, axis=0) - sizes
    missing = sum((Counter(one.head.missing) for one in found), Counter[str]())
    others = sum((Counter(one.head.others) for one in found), Counter[str]())
    head = replace(heads[0], missing=dict(missing), others=dict(sorted(others.items())))
    place = partial(_place, sum(one.timeless for one in found))
    return logs.derive(place, earlier.tolist()), head, int(np.sum(sizes))


def _edges(chunks: Sequence[Chunk], found: Sequence[Inventory], most: int) -> Ints | Floats:
    """Times that cut the log into parts of about equal size, none of them empty."""
    times = np.concatenate([one.times for one in found])
    order = np.argsort(times)
    samples = len(found[0].times)
    rows = np.repeat([chunk.rows / samples for chunk in chunks], samples)[order].cumsum()
    count = max(int(np.ceil(rows[-1] / most)), FEWEST_PARTS)
    edges = np.unique(times[order][np.searchsorted(rows, np.arange(1, count) * rows[-1] / count)])
    inner: Ints | Floats = edges[edges > times.min()]
    return inner


def _assemble(
    roles: Roles, reading: Reading, vocabulary: Vocabulary, stable: bool | None, pieces: list[Any]
) -> Log:
    frames = [pl.DataFrame(piece) for piece in pieces if len(piece)]
    try:
        table = Table(pl.concat(frames, how="vertical_relaxed"), reading)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"A column's type differs from file to file: {error}") from error
    # The inventory has already refused missing values, unless they may be dropped.
    return build_log(table, roles, drop_missing=True, stable=stable, labels=vocabulary)


def _size_and_head(log: Log) -> tuple[Ints, Log]:
    return np.bincount(log.market, minlength=len(log.markets)), log.head


def _place(unplaced: int, log: Log, earlier: list[int]) -> Log:
    """Tell a part where it stands in the whole. Errors then count rows in time order."""
    placed = replace(log, first_rank=sum(earlier), earlier=tuple(earlier), unplaced=unplaced)
    return replace(placed, row=placed.rank)
