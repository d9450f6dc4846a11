"""Totals per unit of time: a log of rows becomes a log of stretches of time.

When the treatment changes how many rows there are, rows cannot be the units. Time can: it is cut
wherever a window's exposure may change, and each piece carries the total of the rows in it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.blocks import positions
from dml4ssi.design.experiment import Experiment
from dml4ssi.log.features import Features
from dml4ssi.log.parts import Parts, group_sums
from dml4ssi.log.rows import Log

COUNT = ""  # the outcome that is 1 in every row


def cell_logs(
    logs: Parts[Log], head: Log, experiment: Experiment, carryovers: Sequence[int], per: int
) -> dict[str | None, Log]:
    """Logs of time cells: for all rows under None, and for each segment under its label."""
    blocks = experiment.blocks
    market, start, end = _cells(experiment, carryovers)
    keys, segments = blocks.key(market, start), max(len(head.segments), 1)

    def tally(log: Log) -> Iterator[tuple[Ints, dict[Any, Any]]]:
        position = positions(log, True)
        log = log.take(blocks.find(log.market, position) >= 0)
        cell = np.searchsorted(keys, blocks.key(log.market, positions(log, True)), "right") - 1
        group = cell * segments + (0 if log.segment is None else log.segment)
        yield (
            group,
            {"rows": None, "offset": np.zeros(len(log)) if log.offset is None else log.offset},
        )
        state = log.features.as_numbers(log.roles.state)
        for kind, columns in (("outcome", log.outcomes), ("state", state)):
            for name, values in columns.items():
                present = ~np.isnan(values)
                yield group[present], {(kind, name): values[present], ("seen", name): None}

    sums = {
        k: v.reshape(-1, segments) for k, v in group_sums(logs, len(keys) * segments, tally).items()
    }
    whole = {key: values.sum(axis=1) for key, values in sums.items()}
    length = (end - start) / per
    # Dividing by its market's usual rate puts large and small markets on one scale for the learner.
    rate = np.bincount(market, whole["rows"]) / np.maximum(np.bincount(market, length), 1e-300)
    weight = length * np.maximum(rate, 1e-9)[market]
    state = {
        key[1]: np.where(
            whole["seen", key[1]] > 0, values / (whole["seen", key[1]] + 1e-300), np.nan
        )
        for key, values in whole.items()
        if key[0] == "state"
    }
    cells = replace(
        head.take(np.zeros(len(keys), np.intp)),
        roles=replace(head.roles, covariates=(), state=tuple(state), segment=None),
        arm=blocks.arm[blocks.find(market, start)],
        features=Features(state),
        market=market,
        time=start,
        offset=None if head.offset is None else _offsets(start, whole["offset"], whole["rows"]),
        segment=None,
        segments=(),
        weight=weight,
        size=length / len(np.unique(market)),
        first_rank=0,
    )
    order = np.argsort(start, kind="stable")
    found: dict[str | None, Log] = {}
    for code, label in enumerate((None, *head.segments), -1):
        totals = whole if label is None else {key: values[:, code] for key, values in sums.items()}
        outcomes = {name: totals["outcome", name] / weight for name in head.outcomes}
        found[label] = replace(cells, outcomes={**outcomes, COUNT: totals["rows"] / weight}).take(
            order
        )
    return found


def _cells(experiment: Experiment, carryovers: Sequence[int]) -> tuple[Ints, Ints, Ints]:
    """Market, start and end of each cell, from the log's first block with rows to its last."""
    blocks, filled = experiment.blocks, experiment.rows > 0
    shifts = np.array([0, *carryovers])
    market, start = np.repeat(blocks.market, len(shifts)), (blocks.start[:, None] + shifts).ravel()
    block = blocks.find(market, start)
    inside = (block >= 0) & (blocks.end[block] > blocks.start[filled].min())
    inside &= blocks.start[block] < blocks.end[filled].max()
    first = np.unique(blocks.key(market[inside], start[inside]), return_index=True)[1]
    market, start, block = (values[inside][first] for values in (market, start, block))
    return (
        market,
        start,
        np.where(np.roll(block, -1) == block, np.roll(start, -1), blocks.end[block]),
    )


def _offsets(start: Ints, total: Floats, rows: Floats) -> Ints:
    """Each cell's offset from UTC, taken from an earlier cell where it has no rows."""
    source = np.maximum.accumulate(np.where(rows > 0, np.arange(len(start)), np.argmax(rows > 0)))
    offsets: Ints = np.round(total[source] / rows[source]).astype(np.int64)
    return offsets
