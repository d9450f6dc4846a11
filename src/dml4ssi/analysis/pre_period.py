"""Rows from before `since` as covariates: where they are used, and what is said of them."""

from dataclasses import replace

from dml4ssi.analysis.options import lookback_of, window_of
from dml4ssi.analysis.request import Request
from dml4ssi.design.spans import DAY
from dml4ssi.errors import counted
from dml4ssi.inference.metrics import Total
from dml4ssi.log import Log, Parts
from dml4ssi.log.earlier import PrePeriod, arms_appear, unit_histories
from dml4ssi.read.parse.times import minute_text
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

# Arms that appear this soon before `since` are taken for those of a test whose first days are
# skipped. Arms that go back a whole week are more likely to have been joined to older rows.
LONGEST_SKIP = 6 * DAY
SHORTEST_PRE_PERIOD = DAY  # that is worth keeping from before such days


def with_earlier_rows(
    request: Request, head: Log, parts: Parts[Log], stored: Parts[Table]
) -> tuple[Parts[Log], list[Remark]]:
    """The parts with each unit's earlier rows as covariates, if any can be used; and notes.

    `stored` holds those rows as they were read.
    """
    period = pre_period_of(request, head)
    if period is None:
        return parts, []
    notes: list[Remark] = []
    if request.options["lookback"] is None and head.time is not None:
        period, notes = _before_skipped_days(period, stored)
    histories = None if period is None else unit_histories(stored, period)
    if period is None or histories is None:
        return parts, notes
    known = sum(parts.collect(lambda log: int(histories.find(log)[1].sum())))
    if not known:
        return parts, notes

    share = known / sum(parts.collect(len))
    text = (
        f"Each unit's outcome in {counted(histories.rows, 'row')} from "
        f"{_span_text(request, head, period)} is a covariate (CUPED), which {share:.0%} of the "
        "later rows have. "
    )
    if histories.unusable:
        text += f"Passed over {histories.unusable:,} of those with a blank or unreadable value. "
    text += (
        "This takes it that the treatment had not yet touched them. If the test was already "
        'running, give lookback="0d" (--lookback 0d).'
    )
    note = Remark("earlier_rows", text, n=histories.rows, share=share)
    return parts.derive(histories.added_to), [*notes, note]


def pre_period_of(request: Request, head: Log) -> PrePeriod | None:
    """None where there is no earlier row, or no use for one.

    A total's score takes no covariates of units, and an auxiliary log would lack them.
    """
    options, roles, selection = request.options, head.roles, head.selection
    lookback, window = lookback_of(options), window_of(options)
    if selection.since is None or not (selection.before and roles.unit and lookback.size):
        return None
    if isinstance(request.metric, Total) or options["auxiliary"] is not None:
        return None
    return PrePeriod(
        roles=roles,
        outcomes=request.roles.outcomes,
        denominator=request.metric.denominator,
        start=selection.since,
        lookback=lookback.size,
        window=0 if window is None else window.size,
    )


def _before_skipped_days(
    period: PrePeriod, stored: Parts[Table]
) -> tuple[PrePeriod | None, list[Remark]]:
    """The pre-period ends where the arms appear, if that is just before `since`.

    A test of balance would often miss an effect in those days that is large enough to mislead.
    """
    appearance = arms_appear(stored, period)
    if appearance is None or period.start.value - appearance[1] > LONGEST_SKIP:
        return period, []
    first_row, start = appearance
    text = (
        "The arms first appear less than a week before since, so the test is taken to have begun "
        "then, and those rows make no covariate (CUPED). If the treatment had not touched them, "
        'give lookback="28d" (--lookback 28d).'
    )
    notes = [Remark("skipped_days", text)]
    if start - first_row < SHORTEST_PRE_PERIOD:
        return None, notes
    start_text = minute_text(start) + ("" if period.start.is_local else " UTC")
    return replace(period, start=replace(period.start, value=start, text=start_text)), notes


def _span_text(request: Request, head: Log, period: PrePeriod) -> str:
    end = period.start.text
    if window := window_of(request.options):
        end = f"the last {window} (window) up to {end}"
    if head.time is None:
        return f"before {end}"
    return f"up to {lookback_of(request.options)} before {end}"
