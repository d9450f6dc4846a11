"""What the outcome model sees of a row's carryover window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints, Rows
from dml4ssi.design.blocks import Blocks, positions
from dml4ssi.design.exposure import treated_length
from dml4ssi.design.spans import DAY, HOUR, WEEK
from dml4ssi.effects.aipw import unit_features
from dml4ssi.log.features import Features, unused_name
from dml4ssi.log.order import by_market
from dml4ssi.log.rows import CONTROL, TREATED, Log

MOST_LAGS = 8
MOST_LAGGED_COLUMNS = 16
MOST_AVERAGED = 10


@dataclass(frozen=True)
class Trail:
    """Rows' numeric covariates, in time order: the overlap that one part hands to the next."""

    market: Ints
    position: Ints
    values: Mapping[str, Floats]

    @staticmethod
    def of(log: Log, clock: bool) -> "Trail":
        names = log.features.numeric(log.roles.covariates)[:MOST_AVERAGED]
        return Trail(log.market, positions(log, clock), log.features.select(names).columns)

    def take(self, rows: Rows) -> "Trail":
        values = {name: column[rows] for name, column in self.values.items()}
        return Trail(self.market[rows], self.position[rows], values)

    def then(self, later: "Trail") -> "Trail":
        return Trail(
            np.append(self.market, later.market),
            np.append(self.position, later.position),
            {name: np.append(column, later.values[name]) for name, column in self.values.items()},
        )

    def end(self, carryover: int) -> "Trail":
        """The rows that a later row's window can reach."""
        latest = np.full(self.market.max(initial=0) + 1, np.iinfo(np.int64).min)
        np.maximum.at(latest, self.market, self.position)
        return self.take(self.position >= latest[self.market] - carryover)


def overlaps(ends: Sequence[Trail], carryover: int) -> list[Trail | None]:
    """For each part, the rows before it that its windows reach."""
    before: list[Trail | None] = [None]
    for end in ends[:-1]:
        before.append(end if before[-1] is None else before[-1].then(end).end(carryover))
    return before


def window_features(
    log: Log,
    before: Trail | None,
    blocks: Blocks,
    window: tuple[Ints, Ints, Ints],
    carryover: int,
    anchor: int | None,
) -> tuple[Features, dict[str, tuple[float, float]], str | None]:
    """The features, their treatment columns' values under each arm, and the week's column.

    The logged state is not among them: the treatment moves it, so adjusting for its current value
    would remove the spillover. Times of day and week are hours from the `anchor`'s.
    """
    features, treatment = unit_features(log, log.roles.covariates), str(log.roles.treatment)
    extra = _covariate_window(Trail.of(log, blocks.clock), before, blocks, carryover)
    taken, week = {*features.columns, treatment}, None
    if anchor is not None and (wall := log.wall) is not None:
        week = unused_name("time_of_week", taken)
        for name, cycle in (("time_of_day", DAY), ("time_of_week", WEEK)):
            extra[name] = ((wall - anchor) % cycle / HOUR).astype(np.float32)
    columns = {unused_name(name, taken): values for name, values in extra.items()}
    columns[treatment] = (blocks.arm[window[2]] == TREATED).astype(np.float32)
    switches: dict[str, tuple[float, float]] = {treatment: (1, 0)}
    for suffix, values in _treatment_window(log.market, blocks, window, carryover).items():
        name = unused_name(f"{treatment}_{suffix}", {*taken, *columns})
        columns[name] = values.astype(np.float32)
        switches[name] = (0, 1) if suffix == "none_before" else (1, 0)
    return features.add(columns), switches, week


def _treatment_window(
    market: Ints, blocks: Blocks, window: tuple[Ints, Ints, Ints], carryover: int
) -> dict[str, Floats]:
    """The earlier treatments one by one, or for a long window summaries of them."""
    position, first, last = window
    if not carryover:
        return {}
    if not blocks.clock and carryover <= MOST_LAGS:
        lags = range(1, carryover + 1)
        return {
            f"lag{k}": 1.0 * (blocks.arm[blocks.find(market, position - k)] == TREATED)
            for k in lags
        }
    since = treated_length(blocks, first, position - carryover)
    share = (treated_length(blocks, last, position) - since) / carryover
    controls = blocks.count(CONTROL, first, last) > 0
    return {
        "share_before": share,
        "all_before": 1.0 * (share == 1),
        "none_before": 1.0 * ((share == 0) & controls),
    }


def _covariate_window(
    own: Trail, before: Trail | None, blocks: Blocks, carryover: int
) -> dict[str, Floats]:
    """The earlier rows' covariates one by one, or for a long window their means."""
    if not carryover or not own.values:
        return {}
    trail = own if before is None else before.then(own)
    order, size = by_market(trail.market), len(trail.market)
    grouped = trail.take(order)

    def restored(values: Floats) -> Floats:
        placed = np.empty(size, np.float32)
        placed[order] = values
        return placed[size - len(own.market) :]

    if not blocks.clock and carryover <= min(MOST_LAGS, MOST_LAGGED_COLUMNS // len(own.values)):
        return {
            f"{name}_lag{k}": restored(np.roll(values, k))
            for name, values in grouped.values.items()
            for k in range(1, carryover + 1)
        }
    key = blocks.key(grouped.market, grouped.position)
    low, high = np.searchsorted(key, key - carryover), np.searchsorted(key, key)
    means = {}
    for name, values in grouped.values.items():
        present = ~np.isnan(values)
        sums, counts = (np.append(0, v.cumsum()) for v in (np.where(present, values, 0), present))
        seen = counts[high] - counts[low]
        # A row with none before it in its window stands in for them.
        mean = np.where(seen > 0, (sums[high] - sums[low]) / np.maximum(seen, 1), values)
        means[f"{name}_mean_before"] = restored(mean)
    return means
