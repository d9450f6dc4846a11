"""What the shared keywords ask for, and the checks of one against another."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from dml4ssi.analysis.winsorize import cap_levels
from dml4ssi.design.spans import DAY, Span, parse_span
from dml4ssi.errors import InputError, require_choice
from dml4ssi.inference.alpha_spending import MOST_LOOKS
from dml4ssi.inference.metrics import Metric, choose_metric
from dml4ssi.inference.variance import Variance
from dml4ssi.keywords.declaration import Interface
from dml4ssi.keywords.shared import FileOptions, SharedOptions, has_events
from dml4ssi.keywords.types import Method, Names
from dml4ssi.learn.folds import Folds, choose_folds
from dml4ssi.learn.supplied import require_learner
from dml4ssi.log import Roles
from dml4ssi.log.period import Period
from dml4ssi.log.roles import moment, names
from dml4ssi.read.table import Reading

USUAL_LOOKBACK = "28d"  # whole weeks, and recent enough to say what a unit does now
_SHARED = Interface(SharedOptions)


class SequentialPlan(NamedTuple):
    """A group-sequential test's whole length, and its number of evenly spaced looks."""

    length: Span
    looks: int


def shared_options(keywords: Mapping[str, Any]) -> SharedOptions:
    """The shared ones among a function's keywords, once they are known to fit each other."""
    options = cast(SharedOptions, _SHARED.with_defaults(keywords))
    options["state"] = names("state", options["state"])  # which may be any iterable
    options["covariates"] = names("covariates", options["covariates"])
    treated: Any = options["treated"]
    if np.ndim(treated) == 1:  # an array, say, from `unique`
        options["treated"] = list(np.asarray(treated, object))
    reading_of(options)  # these two are called for their refusals
    planned_looks(options)
    _require_time(options)
    _require_tables(options)
    lookback_of(options)
    if options["outcome_learner"] is not None:
        require_learner("outcome_learner", options["outcome_learner"])
    _require_fitting_variance(options)
    _require_fitting_metric(options)
    if options["drop_units"] is not None and options["unit"] is None:
        raise InputError("drop_units needs unit (--unit) to name the column that holds them.")
    if has_several_arms(options):
        labels = [str(label) for label in treated_arms(options)]
        if not labels or len({*labels}) < len(labels) or options["control"] is None:
            raise InputError(
                "A list in treated (--treated) names each treated arm once, and needs control "
                "(--control) to name the arm that they are compared with."
            )
    return options


def _require_time(options: SharedOptions) -> None:
    window = window_of(options)
    given = {"since": options["since"], "until": options["until"], "window": window}
    timed_by_events = has_events(options) and (
        options["since"] is not None or (options["key"] is None and options["unit"] is None)
    )
    for name, value in given.items():
        if value is not None and options["time"] is None and not timed_by_events:
            raise InputError(f"{name} needs time (--time) to say when each row came.")


def _require_tables(options: SharedOptions) -> None:
    """Keywords that describe a further table come with that table."""
    events, attributes = has_events(options), options["attributes"] is not None
    needs = {
        **dict.fromkeys(("event_time", "event_key", "exposure"), ("events", events)),
        "attribute_key": ("attributes", attributes),
        "key": ("events or attributes", events or attributes),
    }
    for name, (table, is_given) in needs.items():
        if options.get(name) is not None and not is_given:
            raise InputError(f"{name} applies only with {table}. Name those, or leave it out.")
    if isinstance(options["denominator"], Mapping) and not events:
        raise InputError("Without events, denominator names a column of the log.")


def _require_fitting_variance(options: SharedOptions) -> None:
    variance = options["variance"]
    if options["lags"] is not None and variance != "m-dependent":
        raise InputError('lags applies only to variance="m-dependent".')
    if options["unit"] is not None and variance in ("batch-means", "m-dependent"):
        raise InputError(
            f'variance="{variance}" knows nothing of units. With unit, use "auto", or '
            '"iid" if the units do not depend on each other.'
        )
    if options["cluster"] is not None and variance not in (None, "auto"):
        raise InputError(
            f'variance="{variance}" needs every score in one place. On a cluster, use '
            'variance="auto".'
        )


def _require_fitting_metric(options: SharedOptions) -> None:
    metric = metric_of(options).name
    if metric != "mean" and options["auxiliary"] is not None:
        raise InputError(f'metric="{metric}" takes no auxiliary log. Leave it out.')
    is_capped = any(cap_levels(options["cap"]))
    if is_capped and metric in ("count", "quantile"):
        raise InputError(f'cap changes nothing in metric="{metric}". Leave it out.')
    if options["cap_nonzero"] and not is_capped:
        raise InputError("cap_nonzero needs cap (--cap) to give the quantile, such as 0.99.")


def planned_looks(options: SharedOptions) -> SequentialPlan | None:
    """The planned length and the number of looks, which by default is one a day."""
    looks = options["looks"]
    if options["planned"] is None:
        if looks is not None:
            raise InputError(
                'looks needs planned (--planned): the whole length, as "14d" or in rows.'
            )
        return None
    length = parse_span("planned", options["planned"], positive=True)
    if looks is None:
        if not length.clock or length.size % DAY:
            raise InputError("Say in looks (--looks) how many evenly spaced looks the plan has.")
        looks = length.size // DAY
    most_looks = min(MOST_LOOKS, length.size)
    if looks > most_looks:
        raise InputError(
            f"A plan of {length} can have at most {most_looks} looks, not {looks:,}. Give fewer in "
            "looks (--looks)."
        )
    return SequentialPlan(length, int(looks))


def period_of(options: SharedOptions) -> Period:
    return Period(options["since"], options["until"])


def window_of(options: SharedOptions) -> Span | None:
    """How long a row has to wait, if at all."""
    if options["window"] is None:
        return None
    try:
        window = parse_span("window", options["window"])
    except InputError:
        window = None
    if window is None or (window.size and not window.clock):
        raise InputError(
            f'window must be a span of time such as "7d" or "36h", not {options["window"]!r}.'
        )
    return window if window.size else None


def lookback_of(options: SharedOptions) -> Span:
    """The longest pre-period. Its size is zero if there is to be none."""
    given = options["lookback"]
    lookback = parse_span("lookback", USUAL_LOOKBACK if given is None else given)
    if lookback.size and not lookback.clock:
        raise InputError(f'lookback must be a span of time such as "28d", not {given!r}.')
    return lookback


def metric_of(options: SharedOptions) -> Metric:
    denominator = options["denominator"]
    if isinstance(denominator, Mapping):
        denominator = "denominator"
    return choose_metric(options["metric"], options["per"], denominator, options["quantile"])


def reading_of(options: Mapping[str, Any]) -> Reading:
    """The keywords that say how to read a file, checked."""
    return Reading(**{name: options.get(name) for name in FileOptions.__annotations__})


def has_several_arms(options: SharedOptions) -> bool:
    """A list counts as several, even if it names one."""
    return isinstance(options["treated"], list | tuple)


def treated_arms(options: SharedOptions) -> list[object]:
    treated = options["treated"]
    return [*treated] if isinstance(treated, list | tuple) else [treated]


def roles_of(options: SharedOptions, outcome: Names, treatment: str | None, **more: Any) -> Roles:
    """The columns by role. `more` are the roles that only some effects have."""
    outcomes = names("outcome", outcome)
    if outcome is not None and not outcomes:
        raise InputError("outcome names no column. Name at least one.")
    counts = options["metric"] == "count"
    if treatment is not None and bool(outcomes) == counts and not has_events(options):
        raise InputError('Name an outcome, unless metric="count", which counts rows instead.')
    # No model is trained on a unit that it scores, so the unit's name could teach it nothing.
    covariates = names("covariates", options["covariates"])
    covariates = tuple(name for name in covariates if name != options["unit"])
    return Roles(
        outcomes=outcomes,
        treatment=treatment,
        state=names("state", options["state"]),
        covariates=covariates,
        time=moment("time", options["time"]),
        end=moment("end", options["end"]),
        market=options["market"],
        segment=options["segment"],
        unit=options["unit"],
        weights=options["weights"],
        treated=options["treated"],
        control=options["control"],
        **more,
    )


def estimators_of(
    options: SharedOptions, estimator: Names, allowed: tuple[str, ...]
) -> tuple[str, ...]:
    """The estimators that the caller named, each once, if they fit the other keywords."""
    chosen = allowed if estimator == "all" else tuple(dict.fromkeys(names("estimator", estimator)))
    for name in chosen or ("",):  # an empty list is refused too
        require_choice("estimator", name, allowed)
    has_baseline = chosen != ("dml",)
    metric = options["metric"]
    if has_baseline and options["cluster"] is not None:
        raise InputError('Only estimator="dml" runs on a cluster. Compare baselines on a sample.')
    if has_baseline and (metric != "mean" or options["weights"] is not None):
        unsupported = "weights" if metric == "mean" else f'metric="{metric}"'
        raise InputError(f'No baseline takes {unsupported}. Use estimator="dml".')
    if "dml" not in chosen and options["segment"] is not None:
        raise InputError('Effects by segment come from estimator="dml". Add it, or drop segment.')
    return chosen


def folds_of(options: SharedOptions, rows: int, gap: int, units: int = 0) -> Folds:
    """The folds, with the gap that the log calls for unless the caller gave one."""
    gap = gap if options["gap"] is None else options["gap"]
    return choose_folds(
        rows,
        gap,
        count=options["folds"],
        seed=options["seed"],
        shuffled=options["variance"] == "iid",
        units=units,
    )


def variance_of(
    options: SharedOptions, auto: Variance, method: Method, lags: int | None
) -> Variance:
    """The automatic variance or one of the paper's. `lags` are the design's, if it gives them."""
    if method == "auto":
        return auto
    lags = lags if options["lags"] is None else options["lags"]
    return auto.with_method(method, lags, options["batch_exponent"])
