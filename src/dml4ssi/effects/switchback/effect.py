"""`global_effect`, the entry point for a switchback."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack, get_args, overload

from dml4ssi.analysis import Request, analyse, gather
from dml4ssi.analysis.options import estimators_of, shared_options
from dml4ssi.analysis.pipeline import Opener
from dml4ssi.design.spans import parse_span
from dml4ssi.effects.switchback.event_rows import event_rows
from dml4ssi.effects.switchback.opening import open_global, switchback_request
from dml4ssi.effects.switchback.scheduled import arm_column, with_scheduled_arms
from dml4ssi.effects.switchback.spillover.layout import are_linked, require_zone_keywords
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Result, Results
from dml4ssi.keywords.effects import GLOBAL, GlobalEstimator, GlobalKeywords, GlobalOptions
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.types import Several
from dml4ssi.read.limits import ON_A_CLUSTER, Work
from dml4ssi.read.table import Source

ESTIMATORS = get_args(GlobalEstimator)


@overload
def global_effect(
    log: Source,
    *,
    treated: list[Any] | tuple[Any, ...],
    outcome: Several | None = ...,
    estimator: Several = ...,
    **options: Unpack[GlobalOptions],
) -> Results: ...
@overload
def global_effect(
    log: Source,
    *,
    treated: object = ...,
    outcome: str | None = ...,
    estimator: GlobalEstimator = ...,
    **options: Unpack[GlobalOptions],
) -> Result: ...
@overload
def global_effect(log: Source, **keywords: Unpack[GlobalKeywords]) -> Result | Results: ...
@takes(GLOBAL)
def global_effect(log: Source, **keywords: Unpack[GlobalKeywords]) -> Result | Results:
    """The global average treatment effect: of treating everyone against no one, from a switchback.

    The estimate is the mean of a cross-fitted doubly robust (AIPW) score. A row is exposed to an
    arm if its whole window, back to the carryover m, had that arm; π is the chance of that. With
    `end`, the window runs to the row's end. Of the state, only values from before a window's first
    coin are used.

        φ = f(all 1) − f(all 0) + (1{D(t−m..t) all 1}/π₁ − 1{all 0}/π₀)·(Y − f)

    With `neighbors`, every other coin j within the row's reach and window adds (D_j − p)/(p(1 − p))
    to the residual's weight, which gives the spillover between zones.

    Args:
        log: A table, a mapping of arrays, a query or a path.

    Returns:
        A `Result`, or `Results` for a list of outcomes, treated arms or estimators.

    Warns:
        CheckWarning: If a check fails.

    Example:
        >>> import dml4ssi as ssi
        >>> world = ssi.world("marketplace", markets=3, days=7)  # the true effect is -1
        >>> result = ssi.global_effect(
        ...     world.simulate(9000), outcome="minutes", treatment="arm", time="at", market="city",
        ...     covariates="km", design=ssi.Switchback("1h"), carryover="20m",
        ... )
        >>> round(result.estimate), result.ci_upper < 0
        (-1, True)

    References:
        Hays and Raghavan (2025), "Double Machine Learning for Causal Inference under Shared-State
        Interference", section 5. Bojinov, Simchi-Levi and Zhao (2020), "Design and Analysis of
        Switchback Experiments". docs/method.md gives the details.
    """
    request, opener = global_request(log, keywords)
    return gather(analyse(request, opener), keywords["outcome"], keywords["estimator"])


def global_request(log: Source, keywords: GlobalKeywords) -> tuple[Request, Opener]:
    """What to analyse, and how to lay the design over the log once it is open."""
    events = event_rows(log, keywords)
    if events is not None:
        keywords = events.keywords
    options = shared_options(keywords)
    require_zone_keywords(options["market"], keywords["neighbors"], keywords["reach"])
    if options["variance"] == "iid" and are_linked(keywords["neighbors"]):
        raise InputError(
            'variance="iid" shuffles the folds, so the outcome model would learn the spillover '
            "between zones and take it out. With neighbors, leave out variance."
        )
    design = keywords["design"]
    stated = keywords["carryover"]
    carryover = None if stated is None else parse_span("carryover", stated)
    estimators = estimators_of(options, keywords["estimator"], ESTIMATORS)
    request = switchback_request(
        log, options, design, carryover, keywords["outcome"], arm_column(keywords)
    )
    request = replace(request, estimators=estimators, work=Work(remedy=ON_A_CLUSTER))
    if events is not None:
        request = events.as_log(request)
    if keywords["treatment"] is None:
        request, design = with_scheduled_arms(request, design)
    opener = partial(
        open_global,
        design=design,
        carryover=carryover,
        carryovers=keywords["carryovers"],
        history=keywords["history"],
        shared_shocks=keywords["shared_shocks"],
        neighbors=keywords["neighbors"],
        reach=keywords["reach"],
    )
    return request, opener
