"""A test of whether the markets were randomised independently of each other."""

import numpy as np
from scipy import special

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.blocks import Blocks
from dml4ssi.log import TREATED, UNKNOWN

FEWEST_SHARED_PERIODS = 16  # fewer cannot show that markets' coins differ
MOST_COMPARED = 20_000_000  # markets times periods
MOST_PAIRED = 200  # markets that each market is compared with, so that the work stays linear
PAIR_SIGNIFICANCE = 1e-3  # for any two markets' agreement, after Bonferroni's correction
OVERALL_Z = 3.5  # for the agreement of all pairs together


def independent_markets(blocks: Blocks, period: Ints, stratum_size: int = 0) -> bool:
    """Whether the log shows that each market flipped its own coins.

    That takes enough periods, no pair of markets that agree or disagree too often, and a number
    of treated markets that varies as independent coins would make it.
    """
    markets = int(blocks.market.max()) + 1
    known = (blocks.arm != UNKNOWN) & (period < MOST_COMPARED // markets)
    if markets < 2 or len(np.unique(period[known])) < FEWEST_SHARED_PERIODS:
        return False
    treated = (blocks.arm[known] == TREATED).astype(np.float64)
    centred = np.zeros((markets, period[known].max() + 1))
    centred[blocks.market[known], period[known]] = treated - treated.mean()
    pair_p, overall_z = agreement(centred, stratum_size)
    return pair_p > PAIR_SIGNIFICANCE and overall_z < OVERALL_Z


def agreement(centred: Floats, stratum_size: int) -> tuple[float, float]:
    """The closest pair's p-value, with Bonferroni's correction; and |z| for all pairs together.

    `centred` holds the arms less their mean, and 0 where unknown: shape (markets, periods). Arms
    that are balanced in strata of `stratum_size` blocks agree or disagree a little more by chance.
    Pairs are sought within runs of MOST_PAIRED markets.
    """
    inflation = stratum_size / (stratum_size - 1) if stratum_size else 1

    def z(products: Floats, squares: Floats) -> Floats:
        return np.asarray(np.abs(products) / np.sqrt(inflation * squares + 1e-12))

    def pairs_z(run: Floats) -> Floats:
        pairs = np.triu_indices(len(run), 1)
        return z((run @ run.T)[pairs], (run**2 @ (run**2).T)[pairs])

    def over_all_pairs(values: Floats) -> Floats:
        """Σ of the products of two markets' values in one period."""
        return np.asarray(np.sum(values.sum(axis=0) ** 2 - (values**2).sum(axis=0)) / 2)

    runs = np.array_split(centred, -(-len(centred) // MOST_PAIRED))
    by_pair = np.concatenate([pairs_z(run) for run in runs])
    bonferroni_p = 2 * special.ndtr(-by_pair.max()) * len(by_pair)
    return float(bonferroni_p), float(z(over_all_pairs(centred), over_all_pairs(centred**2)))
