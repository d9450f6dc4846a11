"""`long_run_effect`: its keywords, and the rows that can be scored."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack, get_args, overload

import numpy as np

from dml4ssi.analysis import Dataset, Request, analyse, gather
from dml4ssi.analysis.settings import Options, Settings
from dml4ssi.arrays import Mask
from dml4ssi.checks.blocks import require_blocks
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Design, as_switchback, chances_of
from dml4ssi.effects.direct import UnitOptions, for_arm
from dml4ssi.effects.long_run.estimand import LongRun, LongRunInBlocks
from dml4ssi.effects.long_run.pools import MOST_TRAINING_ROWS
from dml4ssi.effects.long_run.transitions import Transitions, transitions
from dml4ssi.effects.switchback.opening import open_experiment
from dml4ssi.errors import InputError, counted, require_whole
from dml4ssi.inference.result import Result, Results
from dml4ssi.learn.propensity import Known, Propensity
from dml4ssi.log import InMemory, Log, Names, Several
from dml4ssi.log.jobs import IN_PROGRESS, REMAINING
from dml4ssi.log.roles import names
from dml4ssi.read.limits import Work
from dml4ssi.read.table import Source

_One = Literal["dml", "difference-in-means", "differences-in-qs"]
ESTIMATORS = get_args(_One)
UNUSED = {
    **dict.fromkeys(
        ("auxiliary", "cluster"), "the state's steps are learned from one log in memory"
    ),
    "weights": "it follows the state from each arrival to the next, so it needs a row for each",
}
MOST_DIMENSIONS = 8
WORK = Work(per_row=800, per_trained_row=4500, trained_rows=MOST_TRAINING_ROWS)
MOST_TIED = 0.01  # the share of rows whose order of arrival may be in doubt


class _Own(UnitOptions, total=False):
    exogenous: Names
    design: Design | None
    horizon: int | None


@overload
def long_run_effect(
    log: Source, *, outcome: str | None = None, estimator: _One = "dml", **rest: Unpack[_Own]
) -> Result: ...
@overload
def long_run_effect(
    log: Source, *, outcome: Several | None = None, estimator: Several = "dml", **rest: Unpack[_Own]
) -> Result | Results: ...
def long_run_effect(
    log: Source,
    *,
    outcome: Several | None = None,
    treatment: str,
    state: Names = None,
    covariates: Names = None,
    exogenous: Names = None,
    design: Design | None = None,
    propensity: Known = None,
    propensity_learner: Any = None,
    propensity_sees_state: bool = True,
    clip: float | None = None,
    horizon: int | None = None,
    estimator: Several = "dml",
    **options: Unpack[Options],
) -> Result | Results:
    """The change in the long-run mean outcome if everyone is treated, against no one.

    This extends the paper. It assumes that the log holds every arrival, and that the state, as
    each unit found it, holds everything through which the past affects the future. Give it as
    `state`, or as the `end` of each row's job, or both. With `time` on a clock, cycles, a trend
    and the arrival rate are kept apart from it. The result splits the effect into `direct` and
    `spillover`.

    Args:
        exogenous: Further shared conditions that treatment cannot move, such as rain.
        design: A `Switchback` or an `Alternating`, if the arms came in blocks. No carryover is
            needed. By default, units were assigned one by one.
        horizon: How many later outcomes "differences-in-qs" sums.
        estimator: "dml", "difference-in-means", "differences-in-qs", a list of these, or "all".

    The other arguments are those of `direct_effect`.
    """
    settings = Settings.of(options, UNUSED)
    chances = Propensity(propensity, propensity_learner, propensity_sees_state, clip)
    chances.require_arms(len(settings.arms))
    estimators = settings.estimators(estimator, ESTIMATORS if design is None else ESTIMATORS[:2])
    if design is not None and chances != Propensity():
        raise InputError("design already gives the arms' chances. Give it or propensity, not both.")
    if design is not None and settings.unit is not None:
        raise InputError("In a switchback the coins are the blocks', not the units'. Drop unit.")
    more = {"propensities": chances.columns, "exogenous": names("exogenous", exogenous)}
    block = None if design is None else as_switchback(design).block_column
    roles = settings.roles(outcome, treatment, state, covariates, block=block, **more)
    if len(roles.state) > MOST_DIMENSIONS or not (roles.state or roles.end):
        raise InputError(
            f"state (--state) must name from 1 to {MOST_DIMENSIONS} columns, unless end (--end) "
            "names when each row's job ended."
        )
    if horizon is not None:
        require_whole("horizon", horizon, 0)
    own = {**chances.record, "exogenous": roles.exogenous or None}
    own |= {"design": design, "horizon": horizon}
    request = Request("long-run", log, roles, settings, estimators, own, keep_tie_order=True)
    stated = chances.given if design is None else chances_of(design)
    request = replace(request, job_state=(IN_PROGRESS, REMAINING), chances=stated, work=WORK)
    opener = partial(open_chain, chances, design, horizon)
    return gather(analyse(request, opener), outcome, estimator)


def open_chain(
    propensity: Propensity,
    design: Design | None,
    horizon: int | None,
    request: Request,
    data: Dataset[Log],
) -> LongRun:
    """Only the rows that have a state and a next state keep their outcomes."""
    opened = None if design is None else open_experiment(request, data, design, Span(0, False))
    data = data if opened is None else opened.data
    log, steps = data.head, transitions(data.head)
    request, propensity = for_arm(request, propensity)
    warnings, reasons = _warnings(log, request), _unlinked(log, steps)
    unlinked = np.any([*reasons.values()], axis=0)
    left_out = {why: int(rows.sum()) for why, rows in reasons.items()}
    outcomes = {name: np.where(unlinked, np.nan, y) for name, y in log.outcomes.items()}
    log = replace(log, outcomes=outcomes)
    linked = replace(data, parts=InMemory(log), head=log)
    if opened is None:
        return LongRun(request, linked, propensity, steps, left_out, horizon, warnings)
    experiment, coins = opened.experiment, opened.coin_check
    require_blocks(experiment)
    treated, control = (
        float(np.mean(own & ~unlinked) / np.mean(~unlinked)) for own in steps.exposed
    )
    linked = replace(linked, notes=(*data.notes, *experiment.notes))
    shares = Propensity((treated, control))
    return LongRunInBlocks(
        request, linked, shares, steps, left_out, None, warnings, experiment, coins
    )


def _unlinked(log: Log, steps: Transitions) -> dict[str, Mask]:
    """The rows that give no transition, by reason."""
    early = np.zeros(len(log), bool)
    if log.roles.end is not None:
        early = np.isnan(log.features.columns[log.roles.state[-1]])
    blank = np.isnan(np.sum(steps.state, axis=1) + np.sum(steps.named, axis=1)) & ~early
    last = np.isnan(np.sum(steps.following, axis=1)) & ~early & ~blank
    return {
        "jobs from before the log hide its state": early,
        "no state": blank,
        "no next state": last,
    }


def _warnings(log: Log, request: Request) -> list[str]:
    """Of what breaks the chain of states. Blanks are refused unless they may be dropped."""
    found = []
    for name in request.roles.state + request.roles.exogenous:
        gaps = log.row[np.isnan(log.features.columns[name])]
        if len(gaps) and not request.settings.drop_missing:
            raise InputError(
                f"Column {name!r} is missing in {len(gaps):,} rows, first in row "
                f"{gaps.min() + 1:,}. Fill them in, or drop their transitions with "
                "drop_missing=True (--drop-missing)."
            )
        if len(gaps):
            found.append(
                f"Dropped the transitions of {counted(len(gaps), 'row')} in which {name!r} is "
                "missing. If it goes missing at certain values, the estimate is biased."
            )
    if log.unplaced:
        found.append(
            f"The file is not in time order, so the {counted(log.unplaced, 'row')} without a time "
            "could not be placed, and some transitions skip an arrival. The spillover is off by "
            "about their share of the rows."
        )
    if log.tied > MOST_TIED * len(log):
        found.append(
            f"{log.tied:,} rows share their time with the row before, and keep the file's order. "
            "If that is not the order of arrival, the state's transitions are wrong: give finer "
            "times."
        )
    return found
