"""Predicting a block's residuals from what its coins cannot have touched.

Two things qualify: the state and outcomes from before the first block of a row's window, and,
where markets flip their own coins and do not affect each other, the other markets' residuals at
the same moment. A prediction g made from them adds g·(1 − 1{exposed}/π) to an arm's score. That has
mean zero by design, however poor g is.

Rows are pooled in cells: those whose windows start in the same block, split by whether they end
in it too.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Ints
from dml4ssi.design.blocks import Blocks
from dml4ssi.design.boundaries import changes
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import DAY, HOUR
from dml4ssi.effects.aipw import Scored
from dml4ssi.learn.default.additive import fit_additive
from dml4ssi.learn.default.boosted import one_blas_thread
from dml4ssi.learn.folds import Folds
from dml4ssi.log.features import Features
from dml4ssi.log.parts import Parts, group_sums
from dml4ssi.log.rows import TREATED

ENDINGS = (1, 4, 16)  # the whole of a block, its last quarter and its last sixteenth
MOST_CELLS = 10_000
OLDER_BLOCKS = 8


def remove_shocks(
    scored: Parts[Scored], experiment: Experiment, folds: Folds, *, history: bool, others: bool
) -> Parts[Scored]:
    """The scored rows, with a cross-fitted prediction of each cell's mean residual."""
    blocks = experiment.blocks
    tally = partial(_tally, blocks, history)
    sums = group_sums(
        scored, 4 * len(blocks), lambda s: chain.from_iterable(map(tally, s.pieces()))
    )
    # Each sum has shape (blocks, 2, 2): by first or by last block, then by whether they differ.
    sums = {key: values.reshape(-1, 2, 2) for key, values in sums.items()}
    damping = _damping(sums)
    rows, total, rank = (sums[key][:, 0].ravel() for key in ("rows", "residual", "rank"))
    predict = partial(_cross_fit, rows, total, rank, folds)
    columns = {"straddles": np.tile([0.0, 1.0], len(blocks))}
    shock: Floats = np.zeros(len(rows))
    if history:
        columns |= {k: np.repeat(v, 2) for k, v in _history(sums, blocks, folds, damping)}
        shock = predict(columns)
    if others:  # what their own past did not foretell is the news that markets share
        shock = predict(columns | _other_markets(total - rows * shock, rows, experiment, damping))
    return scored.derive(partial(_apply, shock))


def _cross_fit(
    rows: Floats, total: Floats, rank: Floats, folds: Folds, columns: Mapping[str, Floats]
) -> Floats:
    """Each cell's mean residual, as predicted by a model of the other folds' cells."""
    cells = np.flatnonzero(rows)
    cells = cells[np.argsort(rank[cells] / rows[cells], kind="stable")]
    features, weight = Features(columns).take(cells), rows[cells]
    mean, place = total[cells] / weight, (rank[cells] / weight).astype(np.int64)
    shock, fold = np.zeros(len(rows)), folds.fold_of(place)
    fit = partial(fit_additive, binary=False, by="straddles", most_waves=4)
    for k in np.unique(fold):
        train, own = np.flatnonzero(folds.trains(place, int(k))), fold == k
        train = train[:: len(train) // MOST_CELLS + 1]
        if len(train):
            with one_blas_thread():
                model = fit(features.take(train), mean[train], weight=weight[train])
            shock[cells[own]] = model.predict(features.take(own), int(own.sum()))
    return shock


def _apply(shock: Floats, scored: Scored) -> Scored:
    _, first, last = scored.problem.place
    return replace(scored, shock=shock[2 * first + (first < last)])


def _tally(blocks: Blocks, history: bool, scored: Scored) -> Iterator[tuple[Ints, dict[Any, Any]]]:
    problem, (position, first, last) = scored.problem, scored.problem.place
    residual, straddles = problem.y - scored.fitted, first < last
    weight = np.ones(len(problem)) if problem.log.size is None else problem.log.size
    shared = {"rows": weight, "residual": weight * residual}
    yield 4 * first + straddles, {**shared, "rank": weight * problem.rank}
    group = 4 * last + 2 + straddles
    yield group, {**shared, "squares": weight * residual**2, "count": None}
    if not history:
        return
    remaining, length = blocks.end[last] - position, (blocks.end - blocks.start)[last]
    state = problem.log.features.as_numbers(problem.log.roles.state)
    for ending in ENDINGS:
        late = np.flatnonzero(remaining <= -(-length // ending))
        for name, values in ((None, residual), *state.items()):
            rows = late[~np.isnan(values[late])]
            found = {("sum", name, ending): weight[rows] * values[rows]}
            yield group[rows], {**found, ("rows", name, ending): weight[rows]}


def _damping(sums: Mapping[Any, Floats]) -> float:
    """Noise variance within blocks over shock variance between them: rows worth of shrinkage."""
    rows, total, squares, count = (
        sums[key][:, 1].sum(axis=1) for key in ("rows", "residual", "squares", "count")
    )
    filled = rows > 0
    between = np.sum(total[filled] ** 2 / rows[filled])
    within = (squares.sum() - between) / max(count.sum() - filled.sum(), 1)
    shock = (between - filled.sum() * within) / rows.sum()
    typical = rows.sum() / filled.sum()
    return float(np.clip(within / max(shock, 1e-300), 0.01 * typical, 4 * typical))


def _history(
    sums: Mapping[Any, Floats], blocks: Blocks, folds: Folds, damping: float
) -> Iterator[tuple[str, Floats]]:
    """For each block, what was known when it started."""
    age = np.arange(len(blocks)) - np.searchsorted(blocks.market, blocks.market)

    def earlier(values: Floats, steps: int = 1) -> Floats:
        return np.where(age >= steps, np.roll(values, steps), 0.0)

    def pair(name: str | None, ending: int) -> tuple[Floats, Floats]:
        total, rows = (sums[kind, name, ending][:, 1].sum(axis=1) for kind in ("sum", "rows"))
        return total, rows

    for ending in ENDINGS:
        total, rows = pair(None, ending)
        yield f"residual {ending}", earlier(total / (rows + damping / ending))
    total, rows = (
        np.sum([earlier(v, k) * 0.7**k for k in range(2, OLDER_BLOCKS + 1)], axis=0)
        for v in pair(None, 1)
    )
    yield "older residuals", total / (rows + damping)
    states = dict.fromkeys(key[1] for key in sums if key[0] == "sum" and key[1] is not None)
    rows, rank = (sums[key][:, 0].sum(axis=1) for key in ("rows", "rank"))
    fold = folds.fold_of((rank / (rows + 1e-300)).astype(np.int64))
    for name in states:
        usual, latest = _usual(*pair(name, 1), blocks, fold), np.zeros(len(blocks))
        for ending in ENDINGS:
            total, rows = pair(name, ending)
            latest = np.where(rows > 0, total / (rows + 1e-300) - usual, latest)
            yield f"state {name} {ending}", earlier(latest)
    if states:  # the state also moves with the last arm, which residuals do not
        yield "last arm", earlier(np.where(blocks.arm == TREATED, 1.0, -1.0))


def _usual(total: Floats, rows: Floats, blocks: Blocks, fold: Ints) -> Floats:
    """A state's usual level in each block's market and hour of the day, from the other folds.

    A mean that took in the block itself would carry a trace of its coin, which many markets add
    up to a bias. The outcome model's cycle comes from the same folds, so the two err together.
    """
    usual, overall = np.empty(len(blocks)), total.sum() / (rows.sum() + 1e-300)
    groups = [blocks.market] * bool(np.ptp(blocks.market))
    groups += [blocks.start % DAY // HOUR] * blocks.clock
    for k in np.unique(fold):
        level, elsewhere = np.full(len(blocks), overall), fold != k
        for group in groups:
            excess = np.bincount(group, (total - level * rows) * elsewhere)
            level = level + (excess / (np.bincount(group, rows * elsewhere) + 1e-300))[group]
        usual[~elsewhere] = level[~elsewhere]
    return usual


def _other_markets(
    total: Floats, rows: Floats, experiment: Experiment, damping: float
) -> dict[str, Floats]:
    """For each cell, the other markets' mean in the two cells that start in its period."""
    period = experiment.period
    owner = np.cumsum(changes(experiment.blocks.market, period)) - 1

    def others(values: Floats) -> Floats:
        sides = (values / (rows + damping)).reshape(-1, 2).T
        return np.column_stack(
            [np.bincount(period, v)[period] - np.bincount(owner, v)[owner] for v in sides]
        )

    mean = others(total) / (others(rows) + 0.5)
    return {"others": mean.ravel(), "others, adjoining": mean[:, ::-1].ravel()}
