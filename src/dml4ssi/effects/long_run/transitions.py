"""The Markov chain's transitions: each row's step from its state H to the next, H_next."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats, Ints, Mask
from dml4ssi.design.spans import HOUR
from dml4ssi.errors import InputError
from dml4ssi.log import CONTROL, TREATED, Log
from dml4ssi.log.order import lagged
from dml4ssi.records import RowWise

MOST_LEVELS = 60  # of a category
MOST_COVARIATES = 6  # that the check of the state looks at


@dataclass(frozen=True)
class Transitions(RowWise):
    """Rows of each market in time order. Pairs are (treated, control)."""

    state: Floats  # (T, d)
    next_state: Floats  # (T, d): what the market's next row found
    exposed: tuple[Mask, Mask]
    market: Ints
    wall: Ints | None  # the local clock
    gap: Floats | None  # the time to the market's next row
    exogenous: Floats  # (T, k)
    covariates: Floats  # (T, j): the first few, as numbers, with their means in place of blanks
    state_names: tuple[str, ...]
    exogenous_names: tuple[str, ...]
    jobs_column: int | None  # with `end`: the state's jobs in progress; their time left is next
    unit: Ints | None = None
    zone: Ints | None = None  # where a market is a pool of zones
    surroundings: Floats | None = None  # (T, l): there, in a switchback

    def __len__(self) -> int:
        return len(self.market)


def transitions(log: Log) -> Transitions:
    """A row has NaN where its state, the next one or an exogenous column is not known."""
    state, state_names = _matrix(log, log.roles.state)
    exogenous, exogenous_names = _matrix(log, log.roles.exogenous)
    if not np.any(np.nanmax(state, axis=0) > np.nanmin(state, axis=0)):
        raise InputError("The state never changes, so it carries no spillover. Check state.")

    def next_of(values: Floats) -> Floats:
        return lagged(values[::-1], log.market[::-1])[::-1]

    wall = log.wall
    elapsed = None if log.time is None else (log.time - log.time[0]) / 1.0
    if log.time is None and log.job:
        # Numbers that jobs start and end at are a real time, but of no known unit. Laid over an
        # hour, they show a trend and an arrival rate, and no day.
        elapsed = log.job[0] - log.job[0][0]
        wall = (elapsed / elapsed[-1] * HOUR).astype(np.int64)

    covariates = [*log.features.as_numbers(log.roles.covariates).values()][:MOST_COVARIATES]
    imputed = [np.where(np.isnan(x), np.nanmean(x), x) for x in covariates]
    return Transitions(
        state=state,
        next_state=np.column_stack([next_of(column) for column in state.T]),
        exposed=(log.arm == TREATED, log.arm == CONTROL),
        market=log.market,
        wall=wall,
        gap=None if elapsed is None else next_of(elapsed) - elapsed,
        exogenous=exogenous,
        covariates=np.reshape(imputed, (-1, len(log))).T,
        state_names=state_names,
        exogenous_names=exogenous_names,
        jobs_column=state.shape[1] - 2 if log.roles.end else None,
        unit=log.unit,
    )


def _matrix(log: Log, names: tuple[str, ...]) -> tuple[Floats, tuple[str, ...]]:
    """These columns as numbers, and the numbers' names. A row with any blank is all NaN."""
    for name in names:
        if len(log.features.levels.get(name, ())) > MOST_LEVELS:
            raise InputError(
                f"Column {name!r} has over {MOST_LEVELS} labels. Give amounts that measure it; "
                "codes for the labels would not do."
            )
    columns = log.features.as_numbers(names, MOST_LEVELS)
    matrix = np.column_stack([np.empty((len(log), 0)), *columns.values()])
    for name in names:
        matrix[np.isnan(log.features.columns[name])] = np.nan
    return matrix, tuple(columns)
