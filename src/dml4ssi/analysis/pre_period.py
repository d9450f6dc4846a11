"""Rows from before `since` as covariates: where they are used, and what is said of them."""

from dml4ssi.analysis.options import lookback_of, window_of
from dml4ssi.analysis.request import Request
from dml4ssi.errors import counted
from dml4ssi.inference.metrics import Total
from dml4ssi.log import Log
from dml4ssi.log.earlier import PrePeriod, UnitHistories
from dml4ssi.remarks import Remark


def pre_period_of(request: Request, head: Log) -> PrePeriod | None:
    """None where there is no earlier row, or no use for one.

    A total's score takes no covariates of units, and an auxiliary log would lack them.
    """
    options, roles, selection = request.options, head.roles, head.selection
    lookback, window = lookback_of(options), window_of(options)
    if selection.since is None or not (selection.before and roles.unit and lookback.size):
        return None
    if roles.pre_period or isinstance(request.metric, Total) or options["auxiliary"] is not None:
        return None
    return PrePeriod(
        roles=roles,
        outcomes=request.roles.outcomes,
        denominator=request.metric.denominator,
        since=selection.since,
        lookback=lookback.size,
        window=0 if window is None else window.size,
    )


def earlier_rows_note(
    request: Request, head: Log, histories: UnitHistories, share: float
) -> Remark:
    """`share` is that of the experiment's rows whose unit has earlier ones."""
    which = "before since"
    if window := window_of(request.options):
        which = f"before the last {window} (window) up to since"
    if head.time is not None:
        which = f"the {lookback_of(request.options)} {which}"
    text = (
        f"Each unit's outcome in {counted(histories.rows, 'row')} from {which} is a covariate "
        f"(CUPED), which {share:.0%} of the later rows have. "
    )
    if histories.unusable:
        text += f"Passed over {histories.unusable:,} of those with a blank or unreadable value. "
    text += (
        "This takes it that the treatment had not yet touched them. If since only skips the first "
        'days of a running test, give lookback="0d" (--lookback 0d).'
    )
    return Remark("earlier_rows", text, n=histories.rows, share=share)
