"""Exposure mapping: which rows had one arm over their whole window, and the exact chance of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, Pair
from dml4ssi.design.blocks import Blocks
from dml4ssi.design.strata import Strata, chance_all_in_arm
from dml4ssi.log import CONTROL, TREATED, UNKNOWN
from dml4ssi.log.order import changes

MOST_AHEAD = 20  # blocks that a job is followed into; a longer one has no chance of one arm


@dataclass(frozen=True)
class AssignmentMechanism:
    """What was random in a design."""

    treated: float  # the probability that a block has this arm
    control: float
    random_start: int | None = None  # the block length, when the boundaries were drawn too
    alternating: bool = False
    strata: Strata | None = None  # each is balanced, or has its own order of alternation
    across: Strata | None = None  # the markets of each period are balanced

    @property
    def balanced(self) -> Strata | None:
        return None if self.alternating else self.strata

    def centred_weights(self, arm: Ints) -> Pair:
        """For each arm, 1{D = arm}/p − 1, which has mean zero. It is 0 where D is unknown."""
        known = arm != UNKNOWN
        treated = ((arm == TREATED) / self.treated - 1) * known
        control = ((arm == CONTROL) / self.control - 1) * known
        return treated, control


@dataclass(frozen=True)
class Exposure:
    """Each row's window [t − carryover, its end]. Pairs are (treated, control)."""

    first: Ints  # the first block that it touches; −1 if it starts before the log
    usable: Mask  # the window's arms are known, and could have been all treated or all control
    exposed: tuple[Mask, Mask]
    chance: Pair


def exposure(
    blocks: Blocks,
    mechanism: AssignmentMechanism,
    market: Ints,
    position: Ints,
    block: Ints,
    carryover: int,
    ahead: Sequence[Ints] = (),
) -> Exposure:
    """Exposure of rows at these positions, each of which lies in its `block`.

    Rows that last have two further blocks `ahead`: the one in which each ended, and the one in
    which a long job would have. The treatment may move the first. That does no harm to the weights,
    since it is a stopping time: a coin is flipped only once the row has reached its block. But it
    must not decide which rows are used, so the second does.
    """
    first = block.copy()
    straddles = (block >= 0) & (position - carryover < blocks.start[block])
    first[straddles] = blocks.find(market[straddles], position[straddles] - carryover)
    if ahead:
        ended_in, long_job_ends_in = ahead
        usable = _has_positivity(blocks, mechanism, first, long_job_ends_in)
        # The rare row that outlasts a long job is followed as far as it can be.
        can_follow = _has_positivity(blocks, mechanism, first, ended_in)
        last = np.where(can_follow, ended_in, long_job_ends_in)
    else:
        usable = _has_positivity(blocks, mechanism, first, block)
        last = block
    start, end = first * usable, last * usable  # block 0 stands in for the other rows' windows
    touched = end - start + 1
    all_treated = usable & (blocks.count(TREATED, start, end) == touched)
    all_control = usable & (blocks.count(CONTROL, start, end) == touched)
    chance = (
        window_chance(mechanism.treated, start, end, carryover, mechanism),
        window_chance(mechanism.control, start, end, carryover, mechanism),
    )
    return Exposure(first, usable, (all_treated, all_control), chance)


def _has_positivity(
    blocks: Blocks, mechanism: AssignmentMechanism, first: Ints, last: Ints
) -> Mask:
    """Whether the arms of these blocks are known, and could all have been either one."""
    known: Mask = (first >= 0) & (last >= 0) & (blocks.count(UNKNOWN, first, last) == 0)
    first, last = first * known, last * known
    if mechanism.alternating:
        one_arm = blocks.count(TREATED, first, last) % (last - first + 1) == 0
        return np.asarray(known & one_arm)
    if mechanism.balanced:
        rarer = min(mechanism.treated, mechanism.control)
        return known & (window_chance(rarer, first, last, carryover=0, mechanism=mechanism) > 0)
    return known


def window_chance(
    p: float, first: Ints, last: Ints, carryover: int, mechanism: AssignmentMechanism
) -> Floats:
    """The chance that the blocks from `first` to `last` all have an arm of probability p.

    With coins it is pᵏ, for k blocks. With a random first switch and carryover m = q·ℓ + r, a
    window touches q + 2 blocks with chance r/ℓ and otherwise q + 1. Balanced strata are drawn
    independently, and none has one arm throughout. Alternation has the first block's coin alone.
    """
    touched = np.maximum(last - first + 1, 1)
    if mechanism.alternating:
        return np.full(len(touched), p)
    if strata := mechanism.balanced:
        draw, sizes = strata.draw, strata.sizes
        size_grid, count_grid = np.ogrid[: sizes.max() + 1, : touched.max(initial=1) + 1]
        table = chance_all_in_arm(p, size_grid, count_grid)
        stratum_ends = np.bincount(draw).cumsum()
        in_first = np.clip(stratum_ends[draw[first]] - first, 0, touched)
        chance = table[sizes[first], in_first] * table[sizes[last], touched - in_first]
        within_two_strata = draw[last] - draw[first] < 2
        return np.asarray(chance * within_two_strata)
    if mechanism.random_start is None:
        powers = p ** np.arange(touched.max(initial=1) + 1.0)
        return powers[touched]
    q, r = divmod(carryover, mechanism.random_start)
    one_more = r / mechanism.random_start  # the chance of touching q + 2 blocks
    return np.full(len(touched), p ** (q + 1) * (1 - one_more + p * one_more))


def block_reached(blocks: Blocks, end_time: Floats, block: Ints, time: Floats) -> Ints:
    """The block that is running just before each time, from each row's own `block` on.

    It is −1 past the market's last block, and more than MOST_AHEAD blocks on.
    """
    reached = block.copy()
    last_in_market = np.roll(changes(blocks.market), -1)
    pending = np.flatnonzero((block >= 0) & (time > end_time[block]))
    for _ in range(MOST_AHEAD):
        reached[pending] = np.where(last_in_market[reached[pending]], -1, reached[pending] + 1)
        pending = pending[(reached[pending] >= 0) & (time[pending] > end_time[reached[pending]])]
    reached[pending] = -1
    return reached


def treated_length(blocks: Blocks, block: Ints, position: Ints) -> Ints:
    """A running total of treated rows or time, up to these positions within these blocks."""
    treated = blocks.arm == TREATED
    before = np.append(0, np.cumsum((blocks.end - blocks.start) * treated))
    total: Ints = before[block] + (position - blocks.start[block]) * treated[block]
    return total
