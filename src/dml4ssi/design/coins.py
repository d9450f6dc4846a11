"""What the blocks' arms show: strict alternation, or a coin for each market."""

import numpy as np
from scipy import special

from dml4ssi.arrays import Ints
from dml4ssi.design.blocks import Blocks, place_text
from dml4ssi.errors import InputError
from dml4ssi.log import OTHER, TREATED, UNKNOWN

FEWEST_SHARED_PERIODS = 16  # fewer cannot show that markets' coins differ
MOST_COMPARED = 20_000_000
PAIR_ALARM = 1e-3  # for any two markets' agreement, allowing for the number of pairs
OVERALL_Z = 3.5  # for the agreement of all pairs together


def require_alternation(blocks: Blocks) -> None:
    """Refuse a log that does not take the arms in turn, across quiet blocks too."""
    at = np.flatnonzero(blocks.arm != UNKNOWN)
    parity = (at + blocks.arm[at]) % 2
    broken = at[1:][(np.diff(parity) != 0) & (np.diff(blocks.market[at]) == 0)]
    if len(broken) or (blocks.arm == OTHER).any():
        where = place_text(blocks.start[broken[0] if len(broken) else 0], blocks.clock)
        raise InputError(
            f"The log contradicts the design: two arms do not strictly alternate, first at {where}."
            " Check block, or use Switchback if coins were flipped."
        )


def independent_markets(blocks: Blocks, period: Ints) -> bool:
    """Whether the log shows that each market flipped its own coins.

    That takes enough periods, no pair of markets that agree or disagree too often, and a number
    of treated markets that varies as independent coins would make it.
    """
    markets = int(blocks.market.max()) + 1
    known = (blocks.arm != UNKNOWN) & (period < MOST_COMPARED // markets)
    if markets < 2 or len(np.unique(period[known])) < FEWEST_SHARED_PERIODS:
        return False
    treated = (blocks.arm[known] == TREATED).astype(np.float64)
    coins = np.zeros((markets, period[known].max() + 1))
    coins[blocks.market[known], period[known]] = treated - treated.mean()
    pairs = np.triu_indices(markets, 1)
    products, squares = (coins @ coins.T)[pairs], (coins**2 @ (coins**2).T)[pairs]
    worst = np.max(np.abs(products) / np.sqrt(squares + 1e-12))
    overall = abs(products.sum()) / np.sqrt(squares.sum() + 1e-12)
    return bool(2 * special.ndtr(-worst) * len(products) > PAIR_ALARM and overall < OVERALL_Z)
