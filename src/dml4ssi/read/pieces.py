"""Reading a table piece by piece, so that it need not fit in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from dml4ssi.read.database import opened
from dml4ssi.read.files import find_files, is_path, open_file
from dml4ssi.read.formats.detect import blaming, read_in_parts
from dml4ssi.read.names import Wanted
from dml4ssi.read.options import DETECT, Part, Reading
from dml4ssi.read.streams import can_stream, streamed
from dml4ssi.read.table import Source, Table, load_table, one_table

PIECE_ROWS = 1_000_000


class _Run(NamedTuple):
    """Consecutive rows of one file."""

    file: str
    skipped: int  # the file's rows before them
    part: Part


def pieces(
    source: Source, columns: Sequence[str], reading: Reading = DETECT, optional: Sequence[str] = ()
) -> Iterator[Table]:
    """What `load_table` gives, in at least one piece. Messages place a row in the whole."""
    wanted = Wanted(tuple(columns), tuple(optional))
    with opened(source) as (source,):
        if is_path(source):
            yield from _of_files(source, wanted, reading)
        elif can_stream(source):
            yield from _of_stream(streamed(source, wanted, PIECE_ROWS), reading)
        else:
            yield from _slices(load_table(source, columns, reading, optional))


def _of_stream(frames: Iterator[pl.DataFrame], reading: Reading) -> Iterator[Table]:
    before = 0
    for frame in frames:
        yield Table(frame, reading, kept=np.arange(frame.height) + before)
        before += frame.height


def _of_files(source: Source, wanted: Wanted, reading: Reading) -> Iterator[Table]:
    paths, passed_over = find_files(source)
    before = 0
    for runs in _batches(_runs(paths, wanted, reading)):
        table = one_table({run.file: run.part for run in runs}, passed_over, wanted, reading)
        placed = zip(table.origins, runs, strict=True)
        origins = tuple(replace(origin, skipped=run.skipped) for origin, run in placed)
        yield replace(table, origins=origins, before=before)
        before += table.frame.height


def _slices(table: Table) -> Iterator[Table]:
    rows = table.frame.height
    if rows <= PIECE_ROWS:
        yield table
        return
    for start in range(0, rows, PIECE_ROWS):
        frame = table.frame.slice(start, PIECE_ROWS)
        yield replace(table, frame=frame, kept=table.stored(np.arange(frame.height) + start))


def _runs(paths: Sequence[Path], wanted: Wanted, reading: Reading) -> Iterator[_Run]:
    for path in paths:
        with blaming(str(path)):
            file = open_file(path)
            skipped = 0
            for part in read_in_parts(file, wanted, reading, PIECE_ROWS):
                yield _Run(file.name, skipped, part)
                skipped += part.frame.height


def _batches(runs: Iterator[_Run]) -> Iterator[list[_Run]]:
    """Small files go together, so that they show their formats as one table does.

    An empty run is kept only if there is no other.
    """
    batch: list[_Run] = []
    for run in runs:
        if not run.part.frame.height and batch:
            continue
        batch = [earlier for earlier in batch if earlier.part.frame.height]
        is_full = sum(earlier.part.frame.height for earlier in batch) >= PIECE_ROWS
        if batch and (is_full or batch[-1].file == run.file):
            yield batch
            batch = []
        batch.append(run)
    yield batch
