"""Predicting a block's residuals from what its coins cannot have touched.

Two things qualify: the state and outcomes from before the first block of a row's window, and,
where markets flip their own coins and do not affect each other, the other markets' residuals at
the same moment. A prediction g made from them adds g·(1 − 1{exposed}/π) to an arm's score. That has
mean zero by design, however poor g is.

Rows are pooled in groups: those whose windows start in the same block, split by whether they end
in it too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dml4ssi.arrays import Floats, Ints, Pair, positive
from dml4ssi.design.blocks import Blocks
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import DAY, HOUR
from dml4ssi.inference.scores import doubly_robust
from dml4ssi.learn.default.additive import fit_additive
from dml4ssi.learn.default.boosted import one_blas_thread
from dml4ssi.learn.folds import Folds
from dml4ssi.learn.sample import Predictions, sum_in_pieces
from dml4ssi.log import TREATED, Features, Parts
from dml4ssi.log.order import changes
from dml4ssi.log.parts import Grouped, by_group, every_group

ENDINGS = (1, 4, 16)  # the whole of a block, its last quarter and its last sixteenth
OLDER_BLOCKS, FADING = 8, 0.7  # how far back residuals are averaged, and each step's discount
LEAST_DAMPING, MOST_DAMPING = 0.01, 4  # in typical blocks' rows
MOST_GROUPS = 10_000


@dataclass(frozen=True)
class _Sums:
    """Weighted by the units' sizes. A group is 2·block, plus 1 for windows that straddle."""

    rows: Grouped  # these three go by the window's first block
    residual: Grouped
    rank: Grouped
    spread: tuple[Grouped, ...]  # by its last: weights, residuals, their squares, and units
    # By its last too. For the residual (None) and each state, by ending: the sum and the weights.
    endings: Mapping[str | None, Mapping[int, tuple[Grouped, Grouped]]]


def shocked_score(shocks: Floats, rows: Predictions) -> Pair:
    """The doubly robust score, with the group's shock added to both arms' predictions."""
    _, first, last = rows.sample.window
    shock = shocks[2 * first + (first < last)]
    return doubly_robust(replace(rows, f=(rows.f[0] + shock, rows.f[1] + shock)))


def predict_shocks(
    parts: Parts[Predictions], experiment: Experiment, folds: Folds, *, history: bool, others: bool
) -> Floats:
    """A cross-fitted prediction of each group's mean residual."""
    blocks = experiment.blocks
    sums = sum_in_pieces(parts, partial(_sums, blocks, history))
    damping = _damping(*(_by_block(s, blocks) for s in sums.spread))
    every = partial(every_group, size=2 * len(blocks))
    rows, total, rank = every(sums.rows), every(sums.residual), every(sums.rank)
    predict = partial(_cross_fit, rows, total, rank, folds)
    columns = {"straddles": np.tile([0.0, 1.0], len(blocks))}
    shock: Floats = np.zeros(len(rows))
    if history:
        columns |= {k: np.repeat(v, 2) for k, v in _history(sums, blocks, folds, damping)}
        shock = predict(columns)
    if others:  # what their own past did not foretell is the news that markets share
        shock = predict(columns | _other_markets(total - rows * shock, rows, experiment, damping))
    return shock


def _cross_fit(
    rows: Floats, total: Floats, rank: Floats, folds: Folds, columns: Mapping[str, Floats]
) -> Floats:
    """Each group's mean residual, as predicted by a model of the other folds' groups."""
    groups = np.flatnonzero(rows)
    groups = groups[np.argsort(rank[groups] / rows[groups], kind="stable")]
    features, weight = Features(columns).take(groups), rows[groups]
    mean, place = total[groups] / weight, (rank[groups] / weight).astype(np.int64)
    shock, fold = np.zeros(len(rows)), folds.fold_of(place)
    fit = partial(fit_additive, binary=False, by="straddles", most_waves=4)
    for k in np.unique(fold):
        train, own = np.flatnonzero(folds.trains(place, int(k))), fold == k
        train = train[:: len(train) // MOST_GROUPS + 1]
        if len(train):
            with one_blas_thread():
                model = fit(features.take(train), mean[train], weight=weight[train])
            shock[groups[own]] = model.predict(features.take(own), int(own.sum()))
    return shock


def _sums(blocks: Blocks, history: bool, rows: Predictions) -> _Sums:
    units, (position, first, last) = rows.sample.units, rows.sample.window
    residual, weight = rows.sample.y - rows.fitted, units.size
    starts, ends = (2 * block.astype(np.intp) + (first < last) for block in (first, last))
    series = []
    if history:
        series = [(None, residual), *units.features.as_numbers(units.roles.state).items()]
    endings: dict[str | None, dict[int, tuple[Grouped, Grouped]]] = {}
    remaining, length = blocks.end[last] - position, (blocks.end - blocks.start)[last]
    for ending in ENDINGS:
        late = np.flatnonzero(remaining <= -(-length // ending))
        for name, values in series:
            at = late[~np.isnan(values[late])]
            total = partial(by_group, ends[at])
            endings.setdefault(name, {})[ending] = total(weight[at] * values[at]), total(weight[at])
    spread = (by_group(ends, v) for v in (weight, weight * residual, weight * residual**2, None))
    total, rank = partial(by_group, starts), weight * rows.sample.rank
    return _Sums(total(weight), total(weight * residual), total(rank), tuple(spread), endings)


def _by_block(sums: Grouped, blocks: Blocks) -> Floats:
    totals: Floats = every_group(sums, 2 * len(blocks)).reshape(-1, 2).sum(axis=1)
    return totals


def _damping(rows: Floats, total: Floats, squares: Floats, count: Floats) -> float:
    """Noise variance within blocks over shock variance between them: rows worth of shrinkage."""
    filled = rows > 0
    between = np.sum(total[filled] ** 2 / rows[filled])
    within = (squares.sum() - between) / max(count.sum() - filled.sum(), 1)
    shock = (between - filled.sum() * within) / rows.sum()
    typical = rows.sum() / filled.sum()
    ratio = float(within) / positive(shock)
    return float(np.clip(ratio, LEAST_DAMPING * typical, MOST_DAMPING * typical))


def _history(
    sums: _Sums, blocks: Blocks, folds: Folds, damping: float
) -> Iterator[tuple[str, Floats]]:
    """For each block, what was known when it started."""
    age = np.arange(len(blocks)) - np.searchsorted(blocks.market, blocks.market)

    def earlier(values: Floats, steps: int = 1) -> Floats:
        return np.where(age >= steps, np.roll(values, steps), 0.0)

    def pair(name: str | None, ending: int) -> tuple[Floats, Floats]:
        total, rows = sums.endings[name][ending]
        return _by_block(total, blocks), _by_block(rows, blocks)

    for ending in ENDINGS:
        total, rows = pair(None, ending)
        yield f"residual {ending}", earlier(total / (rows + damping / ending))
    total, rows = (
        np.sum([earlier(v, k) * FADING**k for k in range(2, OLDER_BLOCKS + 1)], axis=0)
        for v in pair(None, 1)
    )
    yield "older residuals", total / (rows + damping)
    states = [name for name in sums.endings if name is not None]
    rows, rank = _by_block(sums.rows, blocks), _by_block(sums.rank, blocks)
    fold = folds.fold_of((rank / positive(rows)).astype(np.int64))
    for name in states:
        usual, latest = _usual(*pair(name, 1), blocks, fold), np.zeros(len(blocks))
        for ending in ENDINGS:
            total, rows = pair(name, ending)
            latest = np.where(rows > 0, total / positive(rows) - usual, latest)
            yield f"state {name} {ending}", earlier(latest)
    if states:  # the state also moves with the last arm, which residuals do not
        yield "last arm", earlier(np.where(blocks.arm == TREATED, 1.0, -1.0))


def _usual(total: Floats, rows: Floats, blocks: Blocks, fold: Ints) -> Floats:
    """A state's usual level in each block's market and hour of the day, from the other folds.

    A mean that took in the block itself would carry a trace of its coin, which many markets add
    up to a bias. The outcome model's cycle comes from the same folds, so the two err together.
    """
    usual, overall = np.empty(len(blocks)), total.sum() / positive(rows.sum())
    groups = [blocks.market] * bool(np.ptp(blocks.market))
    groups += [blocks.start % DAY // HOUR] * blocks.clock
    for k in np.unique(fold):
        level, elsewhere = np.full(len(blocks), overall), fold != k
        for group in groups:
            excess = np.bincount(group, (total - level * rows) * elsewhere)
            level = level + (excess / positive(np.bincount(group, rows * elsewhere)))[group]
        usual[~elsewhere] = level[~elsewhere]
    return usual


def _other_markets(
    total: Floats, rows: Floats, experiment: Experiment, damping: float
) -> dict[str, Floats]:
    """For each group, the other markets' mean in the two groups that start in its period."""
    period = experiment.period
    owner = np.cumsum(changes(experiment.blocks.market, period)) - 1

    def others(values: Floats) -> Floats:
        sides = (values / (rows + damping)).reshape(-1, 2).T
        sums = [np.bincount(period, v)[period] - np.bincount(owner, v)[owner] for v in sides]
        return np.column_stack(sums)

    mean = others(total) / (others(rows) + 0.5)
    return {"others": mean.ravel(), "others, adjoining": mean[:, ::-1].ravel()}
