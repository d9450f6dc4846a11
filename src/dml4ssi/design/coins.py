"""Whether the blocks' arms look like the coins that the design claims."""

import numpy as np
from scipy import special

from dml4ssi.arrays import Ints, Mask
from dml4ssi.design.blocks import Blocks, place_text
from dml4ssi.design.exposure import Coins
from dml4ssi.errors import InputError
from dml4ssi.log.rows import CONTROL, OTHER, TREATED, UNKNOWN

REFUSE_BELOW = 1e-6
FEWEST_SHARED_PERIODS = 16
MOST_COMPARED = 20_000_000


def binomial_p(hits: Ints, trials: Ints, chance: float) -> float:
    """The smallest two-sided p-value among several counts, allowing for their number."""
    lower = special.bdtr(hits, trials, chance)
    upper = special.bdtr(trials - hits, trials, 1 - chance)
    return float(min(2 * np.minimum(lower, upper).min() * len(hits), 1))


def _neighbours(blocks: Blocks) -> tuple[Mask, Mask]:
    """For each block: whether it and the one before are known, and whether their arms differ."""
    known = blocks.arm != UNKNOWN
    paired = known & np.roll(known, 1) & (blocks.market == np.roll(blocks.market, 1))
    paired[0] = False
    treated = blocks.arm == TREATED
    return paired, paired & (treated != np.roll(treated, 1))


def coin_evidence(blocks: Blocks, coins: Coins, independent: bool) -> tuple[float, str]:
    """A p-value for the arms' shares and switches, and the finding. Refuses a clear mismatch."""
    paired, differs = _neighbours(blocks)
    known = blocks.arm != UNKNOWN
    switch = 2 * coins.treated * (1 - coins.treated)
    most = np.bincount(blocks.market, paired).max()
    if np.array_equal(paired, differs) and (paired.sum() if independent else most) >= 11:
        raise InputError(
            "The log contradicts the design: the arms strictly alternate, which coin flips would "
            "not do. Describe it with design=Alternating(block) (--alternating)."
        )

    def evidence(hit: Mask, trial: Mask, chance: float) -> float:
        hits, trials = (
            np.bincount(blocks.market, m).astype(np.int64) for m in (hit & trial, trial)
        )
        pooled = binomial_p(hits.sum(keepdims=True), trials.sum(keepdims=True), chance)
        each = binomial_p(hits, trials, chance)
        return min(2 * min(each, pooled), 1) if independent else each

    even = (np.arange(len(blocks)) - np.searchsorted(blocks.market, blocks.market)) % 2 == 0
    shares = evidence(blocks.arm == TREATED, known, coins.treated)
    if (blocks.arm == OTHER).any():
        shares = min(shares, evidence(blocks.arm == CONTROL, known, coins.control))
    switches = min(2 * min(evidence(differs, paired & half, switch) for half in (even, ~even)), 1)
    finding = (
        f"{np.sum(blocks.arm == TREATED):,} of {known.sum():,} blocks are treated and "
        f"{np.sum(blocks.arm == CONTROL):,} are controls, against stated chances of "
        f"{coins.treated:.3g} and {coins.control:.3g}. The arm switches at {differs.sum():,} of "
        f"{paired.sum():,} boundaries, where about {switch * paired.sum():,.0f} are expected."
    )
    if min(shares, switches) < REFUSE_BELOW:
        cause = "probability" if shares < switches else "block length"
        raise InputError(f"The log contradicts the design. {finding} Check the stated {cause}.")
    return min(2 * min(shares, switches), 1), finding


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
    return bool(2 * special.ndtr(-worst) * len(products) > 1e-3 and overall < 3.5)
