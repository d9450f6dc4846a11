"""`long_run_effect`: its keywords, and the rows that can be scored."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack, get_args, overload

import numpy as np

from dml4ssi.analysis import Dataset, Request, analyse, gather
from dml4ssi.analysis.options import estimators_of, roles_of, shared_options, treated_arms
from dml4ssi.checks.blocks import require_blocks
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import Design, as_switchback, probabilities_of
from dml4ssi.design.zones.reading import read_zone_map
from dml4ssi.design.zones.zone_map import NONE, ZoneMap
from dml4ssi.effects.direct import Direct, for_arm
from dml4ssi.effects.long_run.apart import Apart
from dml4ssi.effects.long_run.chain import Chain
from dml4ssi.effects.long_run.estimand import LongRun, LongRunInBlocks
from dml4ssi.effects.long_run.pieces import in_pieces
from dml4ssi.effects.long_run.pools import MOST_TRAINING_ROWS
from dml4ssi.effects.long_run.ties import Ties, in_arrival_order
from dml4ssi.effects.long_run.zones import has_links, pool_zones
from dml4ssi.effects.rollouts import vetted_ab_test
from dml4ssi.effects.switchback.opening import Opened, open_experiment
from dml4ssi.effects.switchback.scheduled import arm_column, with_scheduled_arms
from dml4ssi.effects.switchback.spillover.layout import require_zone_keywords
from dml4ssi.errors import InputError, counted
from dml4ssi.inference.result import Result, Results
from dml4ssi.keywords.effects import LONG_RUN, LongRunEstimator, LongRunKeywords, LongRunOptions
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.types import Several
from dml4ssi.learn.propensity import Propensity
from dml4ssi.log import Log
from dml4ssi.log.jobs import IN_PROGRESS, REMAINING
from dml4ssi.log.roles import names
from dml4ssi.read.limits import ON_A_CLUSTER, Work
from dml4ssi.read.table import Source
from dml4ssi.records import add_up
from dml4ssi.remarks import Remark

ESTIMATORS = get_args(LongRunEstimator)
MOST_DIMENSIONS = 8
WORK = Work(per_row=800, per_trained_row=4500, trained_rows=MOST_TRAINING_ROWS, remedy=ON_A_CLUSTER)


@overload
def long_run_effect(
    log: Source,
    *,
    treated: list[Any] | tuple[Any, ...],
    outcome: Several | None = ...,
    estimator: Several = ...,
    **options: Unpack[LongRunOptions],
) -> Results: ...
@overload
def long_run_effect(
    log: Source,
    *,
    treated: object = ...,
    outcome: str | None = ...,
    estimator: LongRunEstimator = ...,
    **options: Unpack[LongRunOptions],
) -> Result: ...
@overload
def long_run_effect(log: Source, **keywords: Unpack[LongRunKeywords]) -> Result | Results: ...
@takes(LONG_RUN)
def long_run_effect(log: Source, **keywords: Unpack[LongRunKeywords]) -> Result | Results:
    """The effect of a launch, from an A/B test or a switchback, by off-policy evaluation.

    It is the change in the long-run mean outcome if everyone is treated, against no one. This
    extends the paper. It assumes that the log holds every arrival, and that the state, as each row
    found it, holds everything through which the past affects the future. Give it as `state`, or as
    the `end` of each row's job, or both. With `time` on a clock, cycles, a trend and the arrival
    rate are kept apart from it. With `neighbors`, zones that are linked share one state, while each
    keeps its own arms.

    Args:
        log: A table, a mapping of arrays, a query or a path.

    Returns:
        A `Result`, which splits the effect into `direct` and `spillover`; or `Results` for a list
        of outcomes, treated arms or estimators.

    Warns:
        CheckWarning: If a check fails.

    Example:
        >>> import dml4ssi as ssi
        >>> world = ssi.world("rental")  # a booking leaves one listing fewer for the next guest
        >>> result = ssi.long_run_effect(
        ...     world.simulate(20_000), outcome="booked", treatment="d", state="available",
        ...     propensity=0.5,
        ... )
        >>> 0 < result.ci_lower < result.ci_upper < result.ab_difference.estimate
        True

    References:
        Kallus and Uehara (2019), "Efficiently Breaking the Curse of Horizon in Off-Policy
        Evaluation with Double Reinforcement Learning". docs/method.md gives the details.
    """
    options, propensity = shared_options(keywords), Propensity.of(keywords)
    propensity.require_arms(len(treated_arms(options)))
    outcome, estimator = keywords["outcome"], keywords["estimator"]
    design, horizon = keywords["design"], keywords["horizon"]
    estimators = estimators_of(options, estimator, ESTIMATORS if design is None else ESTIMATORS[:2])
    if design is not None and propensity != Propensity():
        raise InputError("design already gives the arms' chances. Give it or propensity, not both.")
    if design is not None and options["unit"] is not None:
        raise InputError("In a switchback the coins are the blocks', not the units'. Drop unit.")
    neighbors = keywords["neighbors"]
    require_zone_keywords(options["market"], neighbors, reach=None)
    roles = roles_of(
        options,
        outcome,
        arm_column(keywords),
        block=None if design is None else as_switchback(design).block_column,
        propensities=propensity.columns,
        exogenous=names("exogenous", keywords["exogenous"]),
    )
    if len(roles.state) > MOST_DIMENSIONS or not (roles.state or roles.end):
        raise InputError(
            f"state (--state) must name from 1 to {MOST_DIMENSIONS} columns, unless end (--end) "
            "names when each row's job ended."
        )
    request = Request(
        effect="long-run",
        log=log,
        roles=roles,
        options=options,
        estimators=estimators,
        own={
            **propensity.record,
            "exogenous": roles.exogenous or None,
            "design": design,
            "horizon": horizon,
            "neighbors": neighbors,
        },
        tie_order="arrival",
        job_state=(IN_PROGRESS, REMAINING),
        chances=propensity.given if design is None else probabilities_of(design),
        work=WORK,
    )
    if keywords["treatment"] is None:
        request, design = with_scheduled_arms(request, design, follows_state=True)
    opener = partial(open_chain, propensity, design, horizon, neighbors)
    return gather(analyse(request, opener), outcome, estimator)


def open_chain(
    propensity: Propensity,
    design: Design | None,
    horizon: int | None,
    neighbors: object,
    request: Request,
    data: Dataset[Log],
) -> LongRun:
    """Link each row to its market's next state, and set up the estimand for the design."""
    if design is None:
        data = vetted_ab_test(request, data)
    zone_map = read_zone_map(
        NONE if neighbors is None else neighbors, data.head.markets, request.reading
    )
    data = replace(data, notes=(*data.notes, *zone_map.notes))
    if has_links(zone_map):
        data, ties, switchback = _open_pools(request, data, design, zone_map)
    else:
        data, ties = in_arrival_order(data, request)
        data, switchback = _with_design(request, data, design)
    apart = Apart.of(data, zone_map.pool, _experiment(switchback), stated=neighbors is not None)
    blocks = None if switchback is None else switchback.experiment.blocks
    request, propensity = for_arm(request, propensity)
    warnings = _warnings(data, request)
    pieces = in_pieces(data.parts, len(data.head.roles.state))
    chains = pieces.derive(partial(Chain.of, blocks))
    data = replace(data, parts=chains.derive(lambda chain: chain.log))
    if switchback is None:
        direct = _Ordered(request, data, propensity)
        return LongRun(request, data, direct, chains, horizon, warnings, ties, apart)

    require_blocks(switchback.experiment)
    treated, control, linked = np.sum(chains.collect(_linked_rows), axis=0).tolist()
    shares = Propensity((treated / linked, control / linked))
    data = replace(data, notes=(*data.notes, *switchback.experiment.notes))
    return LongRunInBlocks(
        request,
        data,
        direct=_Ordered(request, data, shares),
        chains=chains,
        horizon=None,
        warnings=warnings,
        ties=ties,
        apart=apart,
        experiment=switchback.experiment,
        assignment_check=switchback.assignment_check,
    )


def _with_design(
    request: Request, data: Dataset[Log], design: Design | None
) -> tuple[Dataset[Log], Opened | None]:
    if design is None:
        return data, None
    switchback = open_experiment(request, data, design, Span(0, False))  # no carryover
    return switchback.data, switchback


def _experiment(switchback: Opened | None) -> Experiment | None:
    return None if switchback is None else switchback.experiment


def _open_pools(
    request: Request, data: Dataset[Log], design: Design | None, zone_map: ZoneMap
) -> tuple[Dataset[Log], Ties, Opened | None]:
    """The design is laid over the zones. The order of arrival is that within their pools."""
    data, switchback = _with_design(request, data, design)
    data, state = pool_zones(request, data, zone_map, _experiment(switchback))
    data, ties = in_arrival_order(data, replace(request, roles=replace(request.roles, state=state)))
    return data, ties, switchback


class _Ordered(Direct):
    @property
    def ordered(self) -> bool:
        """A chain has an order, whichever variance was asked for."""
        return True


def _linked_rows(chain: Chain) -> list[int]:
    """How many rows have both states: the treated, the controls, and all."""
    treated, control = chain.steps.exposed
    linked = chain.linked
    return [int(np.sum(rows)) for rows in (linked & treated, linked & control, linked)]


def _blanks(columns: tuple[str, ...], log: Log) -> dict[str, list[tuple[int, int]]]:
    """For each column, how many rows are blank and the first of them."""
    blanks = {}
    for name in columns:
        rows = log.row[np.isnan(log.features.columns[name])]
        blanks[name] = [(len(rows), int(rows.min()))] if len(rows) else []  # lists join over parts
    return blanks


def _warnings(data: Dataset[Log], request: Request) -> list[Remark]:
    """Of what breaks the chain of states. Blanks are refused unless they may be dropped."""
    warnings = []
    log = data.head
    state = tuple(name for name in request.roles.state if name in log.roles.state)
    columns = state + request.roles.exogenous
    blanks = add_up(data.parts.collect(partial(_blanks, columns)))
    for name, parts in blanks.items():
        missing = sum(count for count, _ in parts)
        if missing and not request.options["drop_missing"]:
            raise InputError(
                f"Column {name!r} is missing in {missing:,} rows, first in row "
                f"{min(first for _, first in parts) + 1:,}. Fill them in, or drop their "
                "transitions with drop_missing=True (--drop-missing)."
            )
        if missing:
            warnings.append(
                Remark(
                    "missing_state",
                    f"Dropped the transitions of {counted(missing, 'row')} in which {name!r} is "
                    "missing. If it goes missing at certain values, the estimate is biased.",
                    n=missing,
                    share=missing / data.rows,
                )
            )
    if log.unplaced:
        warnings.append(
            Remark(
                "unplaced_rows",
                f"The file is not in time order, so the {counted(log.unplaced, 'row')} without a "
                "time could not be placed, and some transitions skip an arrival. The spillover is "
                "off by about their share of the rows.",
                n=log.unplaced,
            )
        )
    return warnings
