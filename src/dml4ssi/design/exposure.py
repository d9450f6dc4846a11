"""Which rows had one arm over their whole carryover window, and the exact chance of that."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask, Pair
from dml4ssi.design.blocks import Blocks
from dml4ssi.log import CONTROL, TREATED, UNKNOWN


@dataclass(frozen=True)
class Coins:
    """What was random in a design."""

    treated: float
    control: float
    random_start: int | None = None  # the block length, when the boundaries were drawn too
    alternating: bool = False


@dataclass(frozen=True)
class Exposure:
    """Each row's window [t − carryover, t]. Pairs are (treated, control)."""

    first: Ints  # the first block that it touches; −1 if it starts before the log
    usable: Mask
    exposed: tuple[Mask, Mask]
    chance: Pair


def exposure(
    blocks: Blocks, coins: Coins, market: Ints, position: Ints, last: Ints, carryover: int
) -> Exposure:
    """Exposure of rows at these positions, which lie in the blocks `last`."""
    first = last.copy()
    straddles = (last >= 0) & (position - carryover < blocks.start[last])
    first[straddles] = blocks.find(market[straddles], position[straddles] - carryover)
    usable = (first >= 0) & (blocks.count(UNKNOWN, first, last) == 0)
    if coins.alternating:
        usable &= first == last
    touched = np.where(usable, last - first + 1, 1)
    treated, control = (blocks.count(arm, first, last) == touched for arm in (TREATED, CONTROL))
    chance = [window_chance(p, touched, carryover, coins) for p in (coins.treated, coins.control)]
    return Exposure(first, usable, (usable & treated, usable & control), (chance[0], chance[1]))


def window_chance(p: float, touched: Ints, carryover: int, coins: Coins) -> Floats:
    """The chance that a whole window has an arm of probability p.

    With known boundaries it is pᵏ, for the k blocks touched. With a random first switch and
    carryover m = q·ℓ + r, the window touches q + 2 blocks with chance r/ℓ and otherwise q + 1.
    """
    if coins.random_start is None:
        return (p ** np.arange(touched.max(initial=1) + 1.0))[touched]
    whole, rest = divmod(carryover, coins.random_start)
    share = rest / coins.random_start
    return np.full(len(touched), p ** (whole + 1) * (1 - share + p * share))


def treated_length(blocks: Blocks, block: Ints, position: Ints) -> Ints:
    """A running total of treated rows or time, up to these positions within these blocks."""
    treated = blocks.arm == TREATED
    before = np.append(0, np.cumsum((blocks.end - blocks.start) * treated))
    total: Ints = before[block] + (position - blocks.start[block]) * treated[block]
    return total
