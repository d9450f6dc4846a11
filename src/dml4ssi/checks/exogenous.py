"""Whether the treatment moved what the long-run effect takes as given."""

from collections.abc import Sequence

from dml4ssi.arrays import Floats
from dml4ssi.checks import ALARM
from dml4ssi.inference.result import Check
from dml4ssi.inference.variance import Variance

MISSING_ARRIVALS = (
    "The first suspect is missing arrivals: a table of orders holds only those who converted, and "
    "no analysis of it shows the effect. Log every arrival"
)


def arrivals(sums: Floats, outcome_p: Sequence[float], auto: Variance) -> Check:
    """`sums` are of the treatment's residual times the gaps that follow, by bin.

    `outcome_p` holds each pool's test of the same for the outcome's residual.
    """
    smallest, cause = min(
        (auto.test(sums), "treatment"), (min(outcome_p) * len(outcome_p), "outcome")
    )
    p = min(2 * smallest, 1.0)
    finding = "Neither a row's treatment nor its outcome changes how soon the next rows arrive."
    if p < ALARM:
        finding = f"A row's {cause} changes how soon the next rows arrive (p = {p:.2g})."
    remedy = (
        f"{MISSING_ARRIVALS}. If people do come or stay away, a mean per row does not show it: "
        "use global_effect with "
        'metric="total" on a switchback.'
    )
    return Check("arrivals", p >= ALARM, finding, remedy, p)


def exogenous(sums: Sequence[tuple[str, Floats]], auto: Variance) -> list[Check]:
    """`sums` are of the treatment's residual times each column's next changes, by bin."""
    if not sums:
        return []
    smallest, name = min((auto.test(values), name) for name, values in sums)
    p = min(smallest * len(sums), 1.0)
    finding = "Treatment does not move the exogenous columns, within chance."
    if p < ALARM:
        finding = f"Treatment moves {name!r}, which was named as exogenous (p = {p:.2g})."
    remedy = "The spillover through it is then left out. Give it as state instead."
    return [Check("exogenous", p >= ALARM, finding, remedy, p)]


def fixed_ends(sums: Floats, auto: Variance) -> Check:
    """`sums` are of the treatment's residual times the remaining time that the row found."""
    p = auto.test(sums)
    verb = "changes" if p < ALARM else "does not change"
    finding = f"A row's treatment {verb} when earlier jobs end (p = {p:.2g})."
    remedy = (
        "Their remaining time then looks into the future, which biases the estimate. In place of "
        "end, give as state what was known on arrival, such as the number of jobs in progress."
    )
    return Check("fixed_ends", p >= ALARM, finding, remedy, p)
