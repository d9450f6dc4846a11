"""Sums for the checks of what the long-run effect takes as given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.checks.exogenous import arrivals, exogenous, fixed_ends
from dml4ssi.checks.markov import returning_units
from dml4ssi.effects.long_run.markov import Fit
from dml4ssi.effects.long_run.pools import Pool
from dml4ssi.effects.long_run.regression import Regression, standardised
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import Variance
from dml4ssi.learn.sample import Sample
from dml4ssi.log.order import changes, lagged, moving_average


@dataclass(frozen=True)
class GivenSums:
    """A row's coin should predict neither later conditions nor the ends of earlier jobs.

    The arrays hold the coin's residual times each of those, by bin.
    """

    gaps: Floats
    response_p: list[float]
    moves: dict[str, Floats]  # (2, bins) for each exogenous column: at once, and over a memory
    ends: Floats  # zero where there is nothing to test
    returns: list[float]  # with `unit`, for each pool

    @staticmethod
    def of(fits: Sequence[Fit], sample: Sample) -> "GivenSums":
        def against_coins(series: Callable[[Pool], Floats]) -> Floats:
            products = np.empty(len(sample))
            for fit in fits:
                coins = fit.pool.rows.exposed[0] - fit.chance[0]
                products[fit.pool.place] = coins * series(fit.pool)
            return np.asarray(sample.binned(products))

        pools, rows, gaps = (
            [fit.pool for fit in fits],
            fits[0].pool.rows,
            against_coins(_later_gaps),
        )
        moves = {
            name: np.array(
                [against_coins(partial(_later_moves, k, soon)) for soon in (True, False)]
            )
            for k, name in enumerate(rows.exogenous_names)
        }
        ends, own_coins = 0 * gaps, sample.chance is not None and all(p.block == 1 for p in pools)
        if rows.jobs is not None and own_coins:
            ends = against_coins(partial(_time_left, rows.jobs + 1))
        returns = [_quick_returns(pool) for pool in pools if rows.unit is not None]
        return GivenSums(gaps, [pool.conditions.response_p for pool in pools], moves, ends, returns)


def given_checks(sums: GivenSums, rows: int, auto: Variance) -> Iterator[Check]:
    if sums.returns:
        yield returning_units(sum(sums.returns) / rows)
    if sums.gaps.any():
        yield arrivals(sums.gaps, sums.response_p, auto)
    yield from exogenous([(name, one) for name, both in sums.moves.items() for one in both], auto)
    if sums.ends.any():
        yield fixed_ends(sums.ends, auto)


def _quick_returns(pool: Pool) -> float:
    """Σ exp(−rows since the unit's last row / the state's memory), less that of a shuffled log."""
    unit, market, kept = np.asarray(pool.rows.unit), pool.rows.market, np.exp(-1 / pool.memory)
    order = np.lexsort((unit, market))
    opens = changes(unit[order], market[order])
    again = np.bincount(opens.cumsum() - 1) - 1
    chance = again / np.bincount(market)[market[order][opens]]
    usual = (again + 1) @ (chance * kept / (1 - (1 - chance) * kept))
    return float(np.sum(kept ** np.diff(order)[~opens[1:]]) - usual)


def _later_gaps(pool: Pool) -> Floats:
    if (excess := pool.conditions.excess) is None:
        return np.zeros(len(pool.y))
    return (excess / pool.memory + moving_average(excess, pool.rows.market, pool.memory, True))[
        :, 0
    ]


def _later_moves(column: int, at_once: bool, pool: Pool) -> Floats:
    values, market = pool.rows.named[:, column], pool.rows.market
    moves = np.nan_to_num(values - lagged(values, market))
    return moving_average(moves, market, 1 if at_once else pool.memory, ahead=True)


def _time_left(column: int, pool: Pool) -> Floats:
    """Beyond what the rest of the state says of it."""
    others = standardised(np.delete(pool.rows.state, column, axis=1))
    return Regression.on(others, pool.rows.market).residual(pool.rows.state[:, [column]])[:, 0]
