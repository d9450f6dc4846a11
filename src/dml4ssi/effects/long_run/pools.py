"""Pools of markets that share one fit, and what is known of them before anything is solved."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.signal import oaconvolve

from dml4ssi.arrays import Floats, Ints, Mask, centred_by
from dml4ssi.effects.long_run.basis import Inputs
from dml4ssi.effects.long_run.conditions import Conditions, find_conditions, predicted, state_memory
from dml4ssi.effects.long_run.regression import Regression, standardised
from dml4ssi.effects.long_run.surroundings import recent_in_zone
from dml4ssi.effects.long_run.transitions import Transitions
from dml4ssi.learn.folds import FOLDS, Folds
from dml4ssi.log.order import each_market, moving_average, moving_sum

LARGE_MARKET = 4_000  # rows from which a market is fitted alone
POOL_ROWS = 30_000  # small markets with twice as many form two pools
FEWEST_OF_ARM = 25  # rows, for a market to get a fixed effect and a scale of its own
MOST_TRAINING_ROWS = 300_000
HORIZON = 3  # memories of the slowest state, after which 5% of a spillover is left
MOST_AVERAGED_STATES = 4  # columns whose moving averages join the basis in a switchback
SPANS_PER_BLOCK = 3  # the arm's moving average spans at most a third of a block
# The share of the arm's variance within blocks of time, up to which a pool of zones still settles
# into one arm. Two equal zones with their own coins have a half.
MOST_MIXED = 0.1


@dataclass(frozen=True)
class Pool:
    """Markets that share their nuisances, before anything is known of the propensities."""

    place: Ints  # of its rows in the whole sample
    rows: Transitions
    y: Floats
    training: Ints  # the rows to learn from: all of them, unless there are very many
    conditions: Conditions
    block_rows: float  # rows of a market between two draws of the arms; 1 in an A/B test
    mixed_arms: bool  # a market's zones are in different arms at one time

    @cached_property
    def on_conditions(self) -> Regression:
        """The regression on g and the markets' fixed effects, over the training rows."""
        return Regression.on(self.conditions.at(self.training), self.rows.market[self.training])

    def conditional_mean(self, values: Floats) -> Floats:
        """The fitted mean of these columns given g and the market, in every row."""
        fit = self.on_conditions.fit(values[self.training])
        return predicted(self.conditions, fit, self.rows.market)

    @cached_property
    def memory(self) -> float:
        """The relaxation time of the state net of g, in rows."""
        return state_memory(self.on_conditions, self.rows.take(self.training))

    @property
    def horizon(self) -> int:
        """The rows within which nearly all of a spillover falls."""
        return int(np.ceil(HORIZON * self.memory))

    @property
    def has_long_blocks(self) -> bool:
        """Whether a whole market's arms come in blocks that outlast the state's memory."""
        return self.block_rows > self.memory and not self.mixed_arms

    @cached_property
    def inputs(self) -> tuple[Inputs, Inputs]:
        """Those of the basis, before and after each step."""
        rows, modifiers = self.rows, self.conditions.modifiers
        series = self._series_to_average()
        averages, next_averages = np.empty((2, len(rows), len(series)))
        first_in_market = np.unique(rows.market, return_index=True)[1][rows.market]
        for k, (values, span) in enumerate(series):
            initial = values[first_in_market]
            averages[:, k] = initial + moving_average(values - initial, rows.market, span)
            next_averages[:, k] = averages[:, k] + (values - averages[:, k]) / span

        if self.mixed_arms:
            # The next row may be in any zone, so its expected excess, 0, stands in for its own.
            excess = self._local_excess()
            averages = np.hstack([averages, excess])
            next_averages = np.hstack([next_averages, np.zeros_like(excess)])

        last_in_market = np.append(rows.market[1:] != rows.market[:-1], True)
        shifted = np.roll(modifiers, -1, axis=0)
        next_modifiers = np.where(last_in_market[:, None], modifiers, shifted)
        return (
            Inputs(rows.state, averages, modifiers),
            Inputs(rows.next_state, next_averages, next_modifiers),
        )

    @property
    def shows_surroundings(self) -> bool:
        """Whether the log has jobs, or a state of each zone's own."""
        return self.rows.surroundings is not None and self.rows.surroundings.size > 0

    @cached_property
    def zones_recent_arms(self) -> Floats:
        """With `mixed_arms`: the moving average of the arms in each row's zone, over a memory."""
        rows = self.rows
        assert rows.zone is not None
        signed_arm = 1.0 * rows.exposed[0] - rows.exposed[1]
        return recent_in_zone(signed_arm, rows.zone, rows.market, self.memory)

    def _local_excess(self) -> Floats:
        """How far each row's surroundings are from what the pool's state would suggest.

        Where the log shows nothing of them, the zone's recent arms stand in, at a cost in variance.
        """
        rows = self.rows
        local = rows.surroundings if self.shows_surroundings else self.zones_recent_arms[:, None]
        assert local is not None
        return Regression.on(standardised(rows.state), rows.market).residual(local)

    def _series_to_average(self) -> list[tuple[Floats, float]]:
        """The series whose exponentially weighted averages join the state, each with its span.

        Jobs in progress are one. Their average says how long capacity has stood idle, and what
        stays idle is the least wanted: cars in far corners, say.

        Just after a switch, the jobs in progress are younger or older than in any steady state,
        which a count of them does not show. So a switchback's recent states and arms join the
        state, and ω leans on the rows that have settled. Short blocks never settle, and act more
        like an A/B test, which needs no such help.
        """
        rows = self.rows
        if self.has_long_blocks:
            states = rows.state[:, :MOST_AVERAGED_STATES]
        else:
            states = rows.state[:, [] if rows.jobs_column is None else [rows.jobs_column]]
        series = [(column, self.memory) for column in standardised(states).T]
        if self.has_long_blocks:
            signed_arm = 1.0 * rows.exposed[0] - rows.exposed[1]
            span = max(min(self.memory, self.block_rows / SPANS_PER_BLOCK), 1)
            series.append((signed_arm, span))
        return series

    @cached_property
    def _leverage(self) -> Floats:
        """The mean of the k-th diagonal of g's hat matrix, Σₜ g[t]ᵀg[t + k]/T², for k = 0, 1, …

        That is the part of a row's value that the regression gives to the row k before it.
        """
        size, g = len(self.y), self.on_conditions.centred
        if len(g) < size or not g.size:  # with so many rows it is next to nothing
            return np.zeros(1)
        padded = fft.next_fast_len(2 * size, real=True)
        power = np.sum(np.abs(fft.rfft(g.T, padded)) ** 2, axis=0)
        return np.asarray(fft.irfft(power, padded)[:size] / size**2)

    @property
    def rows_per_parameter(self) -> float:
        """1/(mean leverage): about the rows over which g and the fixed effects follow a series."""
        markets = self.rows.market.max() + 1
        return float(1 / (markets / len(self.y) + self._leverage[0]))

    def nickell_corrected(self, values: Floats, weight: Floats | float, span: int) -> Floats:
        """Residuals on g, shape (T, k), as if the regression had left out the next `span` rows.

        A row's TD residual moves the state in those rows, and through their mean it would get into
        the row's own instrument. With many markets that adds up to a bias, like Nickell's in a
        dynamic panel. So, with T_m the rows of the market, this returns

            values[t] + Σₖ (1/T_m + leverage[k])·weight[t + k]·values[t + k],    k = 1, …, span.

        The 1/T_m is the fixed effect's part, and is left out in a pool of one market.
        """
        market = self.rows.market
        weighted = (values.T * weight).T
        if market.any():
            later_sum = moving_sum(weighted, market, span, ahead=True)
            values = values + later_sum / np.bincount(market)[market, None]
        kernel = np.append(0, self._leverage[1 : span + 1])
        if len(kernel) > 1:
            values = values + oaconvolve(weighted, kernel[::-1, None], axes=0)[len(kernel) - 1 :]
        return values


def make_pools(rows: Transitions, y: Floats, blocks: Ints | None, seed: int) -> Iterator[Pool]:
    """`blocks` holds each row's block in a switchback."""
    for place in _group_markets(rows.market):
        pool_rows = _on_one_scale(_renumber_markets(rows.take(place)))
        size = len(place)

        # A random subset of a large market's rows is enough. Small markets keep all theirs.
        rank = np.arange(size)
        drawn = Folds(size, FOLDS, FOLDS, 0, seed).sampled(rank, MOST_TRAINING_ROWS)
        in_small_market = np.bincount(pool_rows.market)[pool_rows.market] < LARGE_MARKET
        training = rank[drawn | in_small_market]

        block_rows, mixed_arms = 1.0, False
        if blocks is not None:  # the mean, over rows, of the size of the row's block
            block_rows = float(np.sum(np.bincount(blocks[place]) ** 2.0) / size)
            in_zones = rows.zone is not None
            mixed_arms = in_zones and _are_mixed(pool_rows.exposed[0], blocks[place])
        conditions = find_conditions(pool_rows, y[place], training, blocks=size / block_rows)
        yield Pool(place, pool_rows, y[place], training, conditions, block_rows, mixed_arms)


def _are_mixed(treated: Mask, block: Ints) -> bool:
    """Whether much of the arm's variance lies within the blocks of time."""
    return bool(centred_by(block, 1.0 * treated).var() > MOST_MIXED * treated.var())


def _group_markets(market: Ints) -> list[Ints]:
    """The rows of each pool, market by market.

    A large market stands alone, and small ones join those of about their size. Grouping them by how
    their states behaved would select on their sampling noise too, which is a bias.
    """
    markets = sorted(each_market(market), key=len)
    small = [rows for rows in markets if len(rows) < LARGE_MARKET]
    large = markets[len(small) :]
    if not small:
        return large
    sizes = np.array([len(rows) for rows in small])
    if large and sizes.sum() < LARGE_MARKET / 4:  # too few to learn from, even together
        return [np.concatenate([*small, large[0]]), *large[1:]]

    # The small markets' rows are cut into equal parts, and each market goes with its middle row.
    pool_count = max(sizes.sum() // POOL_ROWS, 1)
    middle_row = sizes.cumsum() - sizes // 2 - 1
    pool_of = middle_row * pool_count // sizes.sum()
    pools = [
        np.concatenate([small[k] for k in np.flatnonzero(pool_of == pool)])
        for pool in np.unique(pool_of)
    ]
    return [*pools, *large]


def _renumber_markets(rows: Transitions) -> Transitions:
    """A pool's rows with their markets numbered from 0.

    Markets with hardly any rows of one arm count as one. If that is still too few, they join the
    market whose rarer arm has the most.
    """
    _, market = np.unique(rows.market, return_inverse=True)
    rarer_arm_rows = np.min([np.bincount(market, exposed) for exposed in rows.exposed], axis=0)
    thin = rarer_arm_rows < FEWEST_OF_ARM
    code = np.arange(len(thin))
    if thin.any():
        together = min(np.sum(exposed & thin[market]) for exposed in rows.exposed)
        code[thin] = thin.argmax() if together >= FEWEST_OF_ARM else rarer_arm_rows.argmax()
    return replace(rows, market=np.unique(code, return_inverse=True)[1][market])


def _on_one_scale(rows: Transitions) -> Transitions:
    """A pool's rows with each state in units of its market's root mean square step.

    That unit makes a count in a large market comparable with a share in a small one.
    """
    market = rows.market
    if not market.any():
        return rows
    squared_steps = (rows.next_state - rows.state) ** 2
    mean_square = np.column_stack(
        [np.bincount(market, column) / np.bincount(market) for column in squared_steps.T]
    )
    fallback = np.where(mean_square.any(axis=0), mean_square.mean(axis=0), 1)  # if it never moves
    scale = np.sqrt(np.where(mean_square > 0, mean_square, fallback))[market]
    return replace(rows, state=rows.state / scale, next_state=rows.next_state / scale)
