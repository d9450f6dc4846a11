"""Whether a switchback's arms look like the coins that its design claims."""

import numpy as np
from scipy import special

from dml4ssi.arrays import Ints, Mask
from dml4ssi.checks import ALARM
from dml4ssi.design.blocks import Blocks
from dml4ssi.design.experiment import Experiment
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Check
from dml4ssi.log import CONTROL, OTHER, TREATED, UNKNOWN

REFUSE_BELOW = 1e-6  # a p-value that leaves no doubt
ALTERNATIONS = 11  # fair coins switch this often in a row once in 2,000 logs
REMEDY = "Check the stated probability and block length against what was run."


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


def coin_check(experiment: Experiment) -> Check:
    """A test of the arms' shares and switches. A clear mismatch is refused."""
    blocks, coins, independent = experiment.blocks, experiment.coins, experiment.independent
    if coins.alternating:
        return Check("assignment", True, "The arms strictly alternate, as stated.", REMEDY, 1.0)
    paired, differs = _neighbours(blocks)
    known = blocks.arm != UNKNOWN
    switch = 2 * coins.treated * (1 - coins.treated)
    most = np.bincount(blocks.market, paired).max()
    if np.array_equal(paired, differs) and (paired.sum() if independent else most) >= ALTERNATIONS:
        raise InputError(
            "The log contradicts the design: the arms strictly alternate, which coin flips would "
            "not do. Describe it with design=Alternating(block) (--alternating)."
        )

    def evidence(hit: Mask, trial: Mask, chance: float) -> float:
        hits, trials = (np.bincount(blocks.market, m).astype(int) for m in (hit & trial, trial))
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
    p = min(2 * min(shares, switches), 1)
    finding = finding if p >= ALARM else f"The log may contradict the design. {finding}"
    return Check("assignment", p >= ALARM, finding, REMEDY, p)
