"""Drawing a switchback's schedule."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal, get_args

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.design.boundaries import MOST_BLOCKS
from dml4ssi.design.spans import Length, Span, parse_span
from dml4ssi.design.timetable import FORMAT_VERSION, parse_instant
from dml4ssi.errors import InputError, require_between, require_choice, require_whole
from dml4ssi.log.roles import names
from dml4ssi.read.table import Reading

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
    market, treated = np.repeat(labels, len(edges) - 1), arm.ravel().astype(np.int8)
    blocks = {"market": market, "start": places[index], "end": places[index + 1], "arm": treated}
    recorded = {"probability": pl.lit(probability), "format_version": pl.lit(FORMAT_VERSION)}
    table = pl.DataFrame(blocks).with_columns(**recorded)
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
