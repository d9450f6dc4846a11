"""Checks of a switchback: its coins, its number of blocks, and what else the arms moved."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import DAY
from dml4ssi.effects.aipw import Scored
from dml4ssi.effects.diagnostics import Tally
from dml4ssi.errors import InputError
from dml4ssi.inference.checks import ALARM
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import Variance
from dml4ssi.log.rows import CONTROL, TREATED, UNKNOWN

REFUSED_PERIODS = 6
FEWEST_PERIODS = 16
FEWEST_BLOCKS = 6
MOST_BALANCED = 20

_MORE_BLOCKS = (
    "Run for longer or with shorter blocks. With so few, trust randomization_test "
    "(dml4ssi randomization-test), which is exact, over the interval."
)


def effective(sizes: Floats | Ints) -> float:
    """How many groups of equal size these uneven ones are worth."""
    return float(sizes.sum() ** 2 / max(np.sum(sizes.astype(np.float64) ** 2), 1e-300))


def require_blocks(experiment: Experiment) -> None:
    """Refuse an experiment from which no variance can be estimated."""
    filled = experiment.rows > 0
    periods = len(np.unique(experiment.period[filled]))
    fewest = min(np.sum(experiment.blocks.arm[filled] == arm) for arm in (TREATED, CONTROL))
    if periods < REFUSED_PERIODS or fewest < 2:
        raise InputError(
            f"Too few blocks for an interval: the log spans {periods} blocks of time, with "
            f"{fewest} in its rarer arm, and needs {REFUSED_PERIODS} and 2. {_MORE_BLOCKS}"
        )


def block_count(experiment: Experiment) -> Check:
    rows, arm = experiment.rows, experiment.blocks.arm
    periods = effective(np.bincount(experiment.period, rows))
    arms = [effective(rows[arm == side]) for side in (TREATED, CONTROL)]
    if not experiment.independent:
        arms = [effective(np.bincount(experiment.period, rows * (arm == a))) for a in (1, 0)]
    passed = periods >= FEWEST_PERIODS and min(arms) >= FEWEST_BLOCKS
    finding = (
        f"Allowing for uneven traffic, the log is worth {periods:,.0f} blocks of time, with "
        f"{arms[0]:,.0f} treated blocks and {arms[1]:,.0f} controls."
    )
    finding = finding if passed else f"Too few blocks. {finding}"
    return Check("blocks", passed, finding, _MORE_BLOCKS, periods)


def design_checks(experiment: Experiment) -> list[Check]:
    p, finding = experiment.evidence
    remedy = "Check the stated probability and block length against what was run."
    finding = finding if p >= ALARM else f"The log may contradict the design. {finding}"
    found = [Check("assignment", p >= ALARM, finding, remedy, p), block_count(experiment)]
    if experiment.coins.alternating and experiment.blocks.clock:
        locked = DAY % (2 * experiment.typical) == 0
        finding = f"Each time of day {'always has the same arm' if locked else 'gets both arms'}."
        remedy = (
            "Whatever happens daily at a fixed hour then passes for an effect. Flip coins, or use "
            "a block length that fits an odd number of times into a day."
        )
        found.append(Check("daily_cycle", not locked, finding, remedy))
    return found


def rows_by_arm(experiment: Experiment, bins: Ints, auto: Variance) -> Check:
    """Whether treated blocks hold more or fewer rows than their market and hour would suggest."""
    blocks, rows = experiment.blocks, experiment.rows
    filled = np.flatnonzero(rows)
    during = (blocks.end > blocks.start[filled].min()) & (blocks.start < blocks.end[filled].max())
    used = during & ((blocks.arm == TREATED) | (blocks.arm == CONTROL))
    rows, length, treated = (
        rows[used],
        (blocks.end - blocks.start)[used],
        blocks.arm[used] == TREATED,
    )
    slot = blocks.market[used].astype(np.int64) * 24
    if np.ptp(blocks.start[used]) >= 3 * DAY and not experiment.coins.alternating:
        slot += blocks.start[used] % DAY * 24 // DAY
    usual = length * (np.bincount(slot, rows)[slot] / np.bincount(slot, length)[slot])
    excess = (treated - treated.mean()) * (rows - usual)
    p = auto.test(np.bincount(bins[used], excess, len(auto.counts)).astype(np.float64))
    ratio = np.divide(*(rows[own].sum() / usual[own].sum() for own in (treated, ~treated))) - 1
    return Check(
        "rows_by_arm",
        p >= 2 * ALARM,
        f"The number of rows differs by arm {'no ' * (p >= 2 * ALARM)}more than chance allows: "
        f"{ratio:+.1%} in treated blocks (p = {p:.2g}).",
        "If the treatment changes how many rows there are, a per-row mean compares different "
        'units. Use metric="total", "count" or "ratio" (--metric).',
        p,
    )


def balance_tally(bins: int, scored: Scored) -> dict[Any, Any]:
    """Sums for a test of the treatment's effect on each covariate, which should be none."""
    problem, tally = scored.problem, {}
    total = partial(np.bincount, problem.bin.astype(np.intp), minlength=bins)
    weight = problem.exposed[0] / scored.chance[0] - problem.exposed[1] / scored.chance[1]
    for name in problem.log.features.numeric(problem.log.roles.covariates)[:MOST_BALANCED]:
        values = problem.log.features.columns[name]
        present, known = ~np.isnan(values), np.nan_to_num(values)
        sums = (weight * known, weight * present, known, present)
        tally["balance", name] = np.array([total(values) for values in sums])
    return tally


def balance(tally: Tally, auto: Variance) -> Sequence[Check]:
    p = {}
    for key, sums in tally.items():
        if key[0] == "balance":
            excess = sums[0] - sums[1] * sums[2].sum() / max(sums[3].sum(), 1)
            p[key[1]] = (
                auto.test(excess) if np.abs(excess).max() > 1e-9 * np.abs(sums[0]).max() else 1
            )
    if not p:
        return []
    name = min(p, key=lambda key: p[key])
    adjusted = float(min(p[name] * len(p), 1))
    finding = "No covariate differs by arm more than chance allows."
    if adjusted < ALARM:
        finding = f"Covariate {name!r} differs by arm more than chance allows (p = {adjusted:.2g})."
    remedy = (
        "Adjusting for something that the treatment moves removes part of the effect. Give it as "
        "state instead, which uses only its earlier values."
    )
    return [Check("covariate_balance", adjusted >= ALARM, finding, remedy, adjusted)]


def unknown_time(experiment: Experiment) -> list[str]:
    """For totals: a block without rows is a zero, but of which arm?"""
    blocks = experiment.blocks
    length = blocks.end - blocks.start
    share = length[blocks.arm == UNKNOWN].sum() / length.sum()
    warning = (
        f"{share:.0%} of the time lies in blocks whose arm is unknown, and is left out. The totals "
        "describe the rest, and are biased if the treatment decides which blocks are empty. Give "
        "the schedule."
    )
    return [warning] if share > 0.005 else []
