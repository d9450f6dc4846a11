"""`plan`: power analysis for A/B tests and switchbacks, from a log of the time before."""

from typing import Unpack

from dml4ssi.errors import InputError
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.trials import PLAN, PlanKeywords
from dml4ssi.log.roles import names
from dml4ssi.planning.ab.sizing import plan_ab_test
from dml4ssi.planning.assessment import Candidate
from dml4ssi.planning.choices import counts_units_once, designs_asked
from dml4ssi.planning.comparison import compare
from dml4ssi.planning.plans import Plan
from dml4ssi.planning.switchbacks import plan_switchback
from dml4ssi.read.table import Source

__all__ = ["Candidate", "Plan", "plan"]  # released pickles look for the two classes here


@takes(PLAN)
def plan(log: Source, **keywords: Unpack[PlanKeywords]) -> Plan:
    """Power analysis for an A/B test or a switchback, by A/A tests on a log from before it.

    Each replay takes a period of the history, flips new coins and runs the analysis with the
    columns and options given here. Nothing was treated, so the replays show the estimate's spread,
    and from that the power and the minimum detectable effect (MDE). With `looks`, the power is that
    of any look, in a plan of each duration.

    An A/B test (`randomize` is "unit" or "row") takes a few dozen replays of `direct_effect` or
    `long_run_effect`. Its plan also gives the duration, the rows and the units that `effect` needs,
    even beyond the history's length.

    A switchback takes `trials` replays of `global_effect` for each design, which also give its
    false-positive rate. History cannot show the carryover: that is yours to state. With
    `neighbors`, each design is tried with a coin for each zone, for each group of adjacent zones
    and for the whole city, and every replay allows for spillover as far as `reach`.

    Args:
        log: The history: a table or a path. It needs no treatment column.

    Returns:
        A `Plan`: the recommended design and duration, and the figures of every candidate.

    Example:
        >>> import dml4ssi as ssi
        >>> history = ssi.world("visits", skew=0.5).simulate(3000)  # of 14 days
        >>> plan = ssi.plan(
        ...     history, outcome="items", time="at", unit="user", randomize="unit",
        ...     durations=["7d", "28d"], effect=0.2, progress=False,
        ... )
        >>> plan.to_frame().select("duration", "extrapolated").rows()
        [('7d', False), ('28d', True)]

    References:
        docs/guide.md goes from a plan to a verdict.
    """
    # Each may be any iterable, and every replay reads it again.
    keywords["state"] = names("state", keywords["state"])
    keywords["covariates"] = names("covariates", keywords["covariates"])
    tests, switchback = designs_asked(keywords)
    is_read_again = len(tests) + switchback > 1 or counts_units_once(keywords)
    if is_read_again and isinstance(log, str) and log == "-":
        raise InputError("This plan reads the history more than once. Save it to a file first.")
    if not tests:
        return plan_switchback(log, keywords)
    if len(tests) == 1 and not switchback:
        return plan_ab_test(log, tests[0], keywords)
    return compare(log, tests, switchback, keywords)
