"""Where the direct effect is a textbook A/B test, and gets the textbook's analysis.

That is a linear adjustment for the pre-period, and Neyman's variance for independent units. The
default learner and the HAC variance would only add their own noise there.
"""

from dataclasses import replace

import numpy as np

from dml4ssi.analysis import Request, Specification
from dml4ssi.inference.metrics import Mean, Ratio, Total
from dml4ssi.inference.variance import Variance

FEWEST_OF_ARM = 50  # units; with fewer, neither a fitted slope nor a normal interval comes free
# Within both of these, a normal interval of a sparse amount covers about 95% of the time.
MOST_UNEVEN = 0.08  # the arms' difference in size, over their sum: 54 against 46
MANY_EVENTS = 30  # in each arm


def is_linear(spec: Specification) -> bool:
    """Whether the outcome model has nothing to see but the pre-period, and no learner is asked for.

    A capped outcome, or a quantile's indicator, is far from linear in the plain pre-period.
    """
    request, roles = spec.request, spec.data.head.roles
    options, propensity = request.options, spec.propensity
    is_given_more = (
        roles.named_covariates
        or options["outcome_learner"] is not None
        or options["auxiliary"] is not None
        or (propensity and (propensity.learner is not None or propensity.clip is not None))
    )
    return (
        bool(roles.pre_period or request.by_unit)
        and isinstance(request.metric, Mean | Ratio)
        and spec.data.uncapped is None
        and not is_given_more
        and _is_plain_test(spec)
    )


def has_independent_units(spec: Specification) -> bool:
    """Whether each row is a unit with a coin of its own, and no other variance is asked for."""
    request = spec.request
    return (
        request.by_unit
        and request.options["variance"] in (None, "iid")
        and request.options["cluster"] is None
        and request.roles.weights is None
        and not isinstance(request.metric, Total)
        and _is_plain_test(spec)
    )


def neyman_variance(spec: Specification) -> Variance:
    """That of independent rows. Between arms of one size with many events, skewness cancels."""
    _, treated, control = spec.timeline.row_counts
    is_even = abs(treated - control) <= MOST_UNEVEN * (treated + control)
    independent = spec.auto.with_method("iid", None, spec.request.options["batch_exponent"])
    has_many_events = spec.timeline.events.fewest >= MANY_EVENTS
    return replace(independent, symmetric=bool(is_even and has_many_events))


def is_unordered(request: Request) -> bool:
    """Whether it is a list of units with no times and no state, which may be sorted by anything."""
    return request.by_unit and not (request.roles.time or request.roles.state)


def _is_plain_test(spec: Specification) -> bool:
    """Whether nothing is said to be shared, and each arm has many units."""
    roles = spec.data.head.roles
    by_arm = spec.timeline.row_counts[1:]
    if roles.unit is not None:
        by_arm = np.count_nonzero(spec.auto.unit_rows, axis=1)
    return not (roles.state or roles.end or roles.market) and bool(min(by_arm) >= FEWEST_OF_ARM)
