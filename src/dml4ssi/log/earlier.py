"""The pre-period of a log: each unit's rows from before `since`, as covariates (CUPED).

A row whose unit, outcome or weight cannot be read is passed over, and its arm may be anything,
so no fault of an earlier row can stop a run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from dml4ssi.arrays import Floats, Ints, Mask, positive
from dml4ssi.errors import InputError
from dml4ssi.log.cluster_index import unit_keys
from dml4ssi.log.features import unused_name
from dml4ssi.log.missing import fill_blanks
from dml4ssi.log.observations import Log
from dml4ssi.log.parts import Parts
from dml4ssi.log.period import Instant
from dml4ssi.log.roles import Roles
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import FALSE, TRUE, as_text, is_missing
from dml4ssi.read.parse.values import parse_numbers, unparsed
from dml4ssi.read.table import Table

DECIMALS = 6  # of a standardised covariate: the order in which rows were added then leaves no trace
_MOMENTS = "n", "y", "z", "yy", "yz", "zz"


@dataclass(frozen=True)
class PrePeriod:
    """Which rows make the covariates, and of which outcomes."""

    roles: Roles
    outcomes: tuple[str, ...]
    denominator: str | None
    start: Instant  # of the treatment
    lookback: int
    window: int  # the outcome of a row that is younger than this was still maturing at the start

    def times(self, table: Table) -> columns.Times:
        assert self.roles.time is not None
        return columns.times(table, self.roles.time, needs_clock=self.roles.on_clock)

    def holds(self, table: Table) -> Mask:
        """Times that only give an order have no days to count, so all the earlier ones are used."""
        times = self.times(table)
        clock, end = self.start.clock_of(times), self.start.value - self.window
        inside = (clock < end) & ~times.missing
        return np.asarray(inside & (clock >= end - self.lookback) if times.is_clock else inside)


def arms_appear(tables: Parts[Table], period: PrePeriod) -> tuple[int, int] | None:
    """The time of the first earlier row, and of the first that shows a second arm, if any does."""
    firsts = pl.concat(tables.collect(partial(_first_times, period))).group_by("arm").min()
    by_arm = firsts.drop_nulls("arm")["time"].sort()
    return (int(firsts["time"].to_numpy().min()), by_arm[1]) if len(by_arm) > 1 else None


def _first_times(period: PrePeriod, table: Table) -> pl.DataFrame:
    times = period.times(table)
    clock = period.start.clock_of(times)
    earlier = (clock < period.start.value) & ~times.missing
    arm = columns.labels(table, str(period.roles.treatment)).filter(earlier)
    firsts = pl.DataFrame({"arm": arm, "time": clock[earlier]}).group_by("arm").min()
    return firsts.with_columns(arm=pl.when(~is_missing(firsts["arm"])).then("arm"))


@dataclass(frozen=True)
class UnitHistories:
    """The covariates of each unit that has earlier rows. Those of a new unit are zero."""

    keys: Ints  # in rising order
    covariates: Mapping[str, Floats]
    serving: tuple[tuple[str, str], ...]  # as `Roles.pre_period`
    rows: int  # in the pre-period
    unusable: int  # of those, the ones that lack their unit, an outcome or their weight

    def find(self, log: Log) -> tuple[Ints, Mask]:
        """The place of each row's unit among the keys, and whether it is there at all."""
        assert log.unit is not None
        place = np.minimum(np.searchsorted(self.keys, log.unit), len(self.keys) - 1)
        return place, self.keys[place] == log.unit

    def added_to(self, log: Log) -> Log:
        place, known = self.find(log)
        added = {name: np.where(known, x[place], 0.0) for name, x in self.covariates.items()}
        covariates = (*log.roles.covariates, *added)
        roles = replace(log.roles, covariates=covariates, pre_period=self.serving)
        return replace(log, roles=roles, features=log.features.add(added))


def unit_histories(tables: Parts[Table], period: PrePeriod) -> UnitHistories | None:
    """From the pieces of the table as it was stored. None if no earlier row can be used."""
    shuffled = tables.derive(partial(_unit_sums, period)).regroup(_split_by_key)
    sums = pl.concat(shuffled.collect(_added_up)).sort("key")
    units = sums.drop_nulls("key")
    taken = period.roles.columns
    visits = unused_name("rows before", taken)
    covariates: dict[str, Floats] = {}
    serving = []
    for index, outcome in enumerate(period.outcomes):
        moments = [units[f"{moment} {index}"].to_numpy() for moment in _MOMENTS]
        if moments[0].any():
            name = unused_name(f"{outcome} before", [*taken, visits, *covariates])
            covariates[name] = _standardised(shrunken_means(*moments))
            serving += [(outcome, name), (outcome, visits)]
    if not covariates:
        return None
    covariates[visits] = np.log1p(units["weight"].to_numpy()).round(DECIMALS)
    rows, unusable = (int(sums[name].sum()) for name in ("rows", "unusable"))
    return UnitHistories(units["key"].to_numpy(), covariates, tuple(serving), rows, unusable)


def shrunken_means(n: Floats, y: Floats, z: Floats, yy: Floats, yz: Floats, zz: Floats) -> Floats:
    """The best linear predictor of each unit's level of e = Y − R·Z, from its n rows' sums.

    R is ΣY/ΣZ over all units, and Z is 1 unless the metric is a ratio. The predictor is

        Σe / (n + σ²/τ²)

    with σ² and τ² the variances within and between units, by one-way analysis of variance. So a
    few rows say less than many, and a unit with none is at the mean, which is zero.
    """
    ratio = y.sum() / (z.sum() or np.inf)
    totals, squares = y - ratio * z, np.sum(yy - 2 * ratio * yz + ratio**2 * zz)
    rows, units = n.sum(), np.count_nonzero(n)
    between = np.sum(totals**2 / positive(n))
    within_variance = max(squares - between, 0) / max(rows - units, 1)
    excess = between - (units - 1) * within_variance
    between_variance = excess / positive(rows - n @ n / rows)
    # Where units show no difference, the limit is a multiple of Σe. Any multiple serves as well.
    prior_rows = within_variance / between_variance if between_variance > 0 else rows
    return np.asarray(totals / positive(n + prior_rows))


def _standardised(values: Floats) -> Floats:
    return np.asarray(values / positive(values.std())).round(DECIMALS)


def _unit_sums(period: PrePeriod, table: Table) -> pl.DataFrame:
    """Each unit's counts and moments. Rows without a unit are counted under a null key."""
    roles, inside = period.roles, period.holds(table)

    def read(name: str | None, fill: float | None) -> Floats:
        return np.ones(inside.sum()) if name is None else _numbers(table, name, fill)[inside]

    labels = columns.labels(table, str(roles.unit)).filter(inside)
    has_unit = ~is_missing(labels).to_numpy()
    weight = np.nan_to_num(read(roles.weights, None), nan=-1)
    counts = has_unit & (weight >= 0)
    z = read(period.denominator, roles.fill)
    sums = {"weight": weight * counts}
    unusable = ~counts
    for index, outcome in enumerate(period.outcomes):
        y = read(outcome, roles.fill)
        usable = counts & ~np.isnan(y + z)
        unusable = unusable | ~usable
        for moment, values in zip(_MOMENTS, (usable, y, z, y * y, y * z, z * z), strict=True):
            sums[f"{moment} {index}"] = np.where(usable, weight * values, 0)
    keys = unit_keys(labels) if len(labels) else np.zeros(0, np.int64)
    frame = pl.DataFrame({"key": keys, "unusable": 1 * unusable, **sums})
    frame = frame.with_columns(
        key=pl.when(pl.Series(has_unit)).then("key"), rows=pl.lit(1, pl.Int64)
    )
    return _added_up([frame])


def _numbers(table: Table, name: str, fill: float | None) -> Floats:
    """The column, with NaN for whatever is no finite number. Only its blanks are filled."""
    try:
        values = fill_blanks(columns.numbers(table, name), fill)
    except InputError:
        values = _readable_numbers(table, name, fill)
    return np.where(np.abs(values) < columns.HUGE, values, np.nan)


def _readable_numbers(table: Table, name: str, fill: float | None) -> Floats:
    try:
        text = as_text(table.column(name, codes=True))
        values = parse_numbers(table, text)
    except InputError:
        return np.full(table.frame.height, np.nan)
    truth = dict.fromkeys(TRUE, 1.0) | dict.fromkeys(FALSE, 0.0)
    words = text.str.to_lowercase().replace_strict(truth, default=None, return_dtype=pl.Float64)
    values = values.fill_null(words)
    return np.where(unparsed(text, values), np.nan, fill_blanks(values.to_numpy(), fill))


def _added_up(pieces: Sequence[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(pieces).group_by("key").sum()


def _split_by_key(sums: pl.DataFrame, partitions: int) -> list[pl.DataFrame]:
    partition = pl.col("key").fill_null(0) % partitions
    return [sums.filter(partition == index) for index in range(partitions)]
