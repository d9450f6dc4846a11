"""A switchback's blocks, cut into slots within which no window's exposure changes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.experiment import Experiment
from dml4ssi.records import RowWise

SLOTS = 12  # in a block, where a shock or a carryover is to be followed
MOST_SLOTS = 1_000_000  # in all; a log of more blocks gets fewer in each


@dataclass(frozen=True)
class Slots(RowWise):
    """Sorted by market and start."""

    market: Ints
    start: Ints
    end: Ints
    block: Ints
    key: Ints

    def __len__(self) -> int:
        return len(self.start)

    def holding(self, keys: Ints) -> Ints:
        """The slots of positions that are given by `Blocks.key`."""
        return np.searchsorted(self.key, keys, "right") - 1


def even_cuts(experiment: Experiment) -> list[int]:
    count = min(max(MOST_SLOTS // int(_within_log(experiment).sum()), 1), SLOTS)
    return [experiment.typical * k // count for k in range(count)]


def _within_log(experiment: Experiment) -> Mask:
    """The blocks from the first that has rows to the last, without the pauses."""
    blocks, filled = experiment.blocks, experiment.rows > 0
    within = (blocks.end > blocks.start[filled].min()) & (blocks.start < blocks.end[filled].max())
    return np.asarray(within & ~blocks.paused)


def cut_slots(experiment: Experiment, cuts: Iterable[int]) -> Slots:
    """A slot starts so long after each block does."""
    blocks, within, shifts = experiment.blocks, _within_log(experiment), np.unique([0, *cuts])
    near = within | np.roll(within, -1)  # a long cut reaches into the next block
    market = np.repeat(blocks.market[near], len(shifts))
    start = (blocks.start[near, None] + shifts).ravel()
    block = blocks.find(market, start)
    inside = (block >= 0) & within[block]
    key, first = np.unique(blocks.key(market[inside], start[inside]), return_index=True)
    market, start, block = (values[inside][first] for values in (market, start, block))
    end = np.where(np.roll(block, -1) == block, np.roll(start, -1), blocks.end[block])
    return Slots(market, start, end, block, key)
