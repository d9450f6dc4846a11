"""Opening the log, in memory or on a cluster."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from dml4ssi.analysis import dropped_units, stray_labels, winsorize
from dml4ssi.analysis.options import lookback_of, period_of, planned_looks, window_of
from dml4ssi.analysis.pre_period import with_earlier_rows
from dml4ssi.analysis.request import Join, Request
from dml4ssi.analysis.sequential import (
    InterimAnalysis,
    count_rows,
    first_rows,
    latest_look,
    short_as_early,
)
from dml4ssi.analysis.window import IMMATURE, Maturity, short_for_window
from dml4ssi.arrays import Floats
from dml4ssi.checks.columns import column_warnings
from dml4ssi.checks.units import cluster_remarks
from dml4ssi.design.spans import parse_span
from dml4ssi.errors import InputError
from dml4ssi.inference.metrics import Total
from dml4ssi.joins.pre_period import with_pre_period_roles
from dml4ssi.keywords.shared import SharedOptions
from dml4ssi.log import InMemory, Log, Observations, Parts, Roles, only
from dml4ssi.log.build import build_log
from dml4ssi.log.cluster_index import ClusterIndex, index_clusters
from dml4ssi.log.distribution import distribution
from dml4ssi.log.elapsed import with_elapsed
from dml4ssi.log.footers import without_totals
from dml4ssi.log.jobs import with_jobs
from dml4ssi.log.labels import Vocabulary
from dml4ssi.log.period import WHOLE_LOG, Period
from dml4ssi.log.ranges import in_ranges, range_edges
from dml4ssi.log.roles import names
from dml4ssi.read.options import NEEDS_CLOCK
from dml4ssi.read.table import Source, Table, load_table
from dml4ssi.remarks import Remark

U = TypeVar("U", bound=Observations, covariant=True)
OUTSIDE, MISTIMED = "outside the period", "a stray time"  # as reasons to leave a row out


@dataclass(frozen=True)
class Dataset(Generic[U]):
    """The observations in their parts, and what is known of the whole."""

    parts: Parts[U]
    head: U  # at least the first observation, with the labels of the whole
    rows: int
    auxiliary: Log | None
    notes: tuple[Remark, ...]
    warnings: list[Remark]
    clusters: ClusterIndex | None = None  # of the column that `unit` names
    blanked: Mapping[str, int] = field(default_factory=dict)  # rows that lost their arm, by reason
    interim: InterimAnalysis | None = None  # where looks are planned
    left_out_by_time: Mapping[str, int] = field(default_factory=dict)  # rows, by reason
    uncapped: "Dataset[Log] | None" = None  # where the outcomes are winsorized
    removed_by_cap: Mapping[str, float] = field(default_factory=dict)  # of each outcome's total

    @property
    def looks(self) -> int:
        """How many times the experiment is to be analysed."""
        return self.interim.look.looks if self.interim else 1


def changed(
    data: Dataset[Log],
    parts: Parts[Log],
    notes: Sequence[Remark] = (),
    warnings: Sequence[Remark] = (),
) -> Dataset[Log]:
    """The dataset with parts that were derived from its own."""
    if isinstance(parts, InMemory):
        head = only(parts)
    else:
        first = parts.first(lambda log: log.head)
        head = replace(
            first, missing=data.head.missing, others=data.head.others, warnings=data.head.warnings
        )
    return replace(
        data,
        parts=parts,
        head=head,
        notes=(*data.notes, *notes),
        warnings=[*data.warnings, *warnings],
    )


def all_roles(request: Request) -> Roles:
    """With a ratio's denominator as a further outcome, and how outcomes and times are read."""
    outcomes = request.roles.outcomes + names("denominator", request.metric.denominator)
    plan = planned_looks(request.options)
    planned_in_time = plan is not None and plan.length.clock
    in_time = planned_in_time or window_of(request.options) is not None
    on_clock = request.needs_clock or isinstance(request.metric, Total) or in_time
    fill = request.options["fill_missing"]
    return replace(request.roles, outcomes=outcomes, fill=fill, on_clock=on_clock)


@contextmanager
def open_log(request: Request) -> Iterator[Dataset[Log]]:
    """The log, which can be reached until the block ends."""
    options, roles = request.options, all_roles(request)
    with ExitStack() as stack:
        if options["cluster"] is None:
            source = _loaded(request.table or request.log, roles, request)
            head = read_log(source, roles, request, period_of(options))
            stored: Parts[Table] | None = None
            if isinstance(source, Table) and head.selection.before:
                stored = InMemory(without_totals(source, roles, drop=True)[0])
            del source
            parts: Parts[Log] = InMemory(head)
            rows = len(head)
        else:
            from dml4ssi.cluster.client import connect
            from dml4ssi.cluster.partition import partition

            client = stack.enter_context(connect(options["cluster"]))
            parts, head, rows, stored = partition(
                client,
                request.log,
                roles,
                request.reading,
                options["drop_missing"],
                request.tie_order,
                period_of(options),
            )
        auxiliary = None if options["auxiliary"] is None else _auxiliary(request, head)
        data = Dataset(
            parts=parts,
            head=head,
            rows=rows,
            auxiliary=auxiliary,
            notes=head.notes,
            warnings=column_warnings(head, head, rows),
            left_out_by_time={OUTSIDE: head.selection.outside, MISTIMED: head.mistimed},
        )
        if request.join is not None:
            data = _as_joined(data, request.join, options)
        data = stack.enter_context(_rows_due(data, request))
        if stored is not None:
            data = _with_pre_period(data, request, head, stored)
        del stored  # a table takes as much memory as its log
        if data.head.others:
            data = _with_other_labels(data, request)
        if roles.weights:
            data = _with_weights(data, request)
        if options["drop_units"] is not None:
            data = _without_units(data, request)
        if roles.unit:
            data = _with_clusters(data, request)
        if head.measure is not None:
            data = _with_ranges(data, request)
        if roles.end:
            data = _with_jobs(data, request)
        if isinstance(request.metric, Total) and not request.cuts_time:
            data = _with_elapsed(data, request)
        if options["cap"]:
            data = _with_caps(data, request)
        yield data


def _as_joined(data: Dataset[Log], join: Join, options: SharedOptions) -> Dataset[Log]:
    """With the join's warnings. Where rows have to mature, the events say how old they are."""
    head = data.head
    if join.exported is not None and window_of(options) is not None:
        head = replace(head, selection=replace(head.selection, until=join.exported))
    warnings = [*join.warnings, *data.warnings]
    return replace(data, parts=InMemory(head), head=head, warnings=warnings)


@contextmanager
def _rows_due(data: Dataset[Log], request: Request) -> Iterator[Dataset[Log]]:
    """Without the rows that wait for their window or for a later look.

    Within the block, a refusal for want of rows says what is being waited for.
    """
    options = request.options
    window, plan = window_of(options), planned_looks(options)
    maturity = None if window is None else Maturity.of(data.parts, data.head, window)
    kept_rows, immature_rows = data.rows, 0
    with ExitStack() as stack:
        if plan is not None:
            level = float(options["level"])
            interim = latest_look(data.parts, data.head, data.rows, plan, level, maturity)
            kept_rows, immature_rows = interim.kept_rows, interim.immature_rows
            data = replace(data, interim=interim, warnings=[*data.warnings, *interim.warnings])
            stack.enter_context(short_as_early(interim.look))
        elif maturity is not None:
            maturity.require_rows(data.head)
            kept_rows = maturity.mature_rows
            (immature_rows,) = count_rows(data.parts, range(kept_rows, data.rows))
        if maturity is not None and immature_rows:
            note = maturity.note(immature_rows)
            left_out = {**data.left_out_by_time, IMMATURE: immature_rows}
            data = replace(data, notes=(*data.notes, note), left_out_by_time=left_out)
            stack.enter_context(short_for_window(note))
        yield _first_rows(data, kept_rows) if kept_rows < data.rows else data


def _first_rows(data: Dataset[Log], rows: int) -> Dataset[Log]:
    parts, others = first_rows(data.parts, data.head, rows)
    data = changed(data, parts)
    return replace(data, rows=rows, head=replace(data.head, others=others))


def _with_pre_period(
    data: Dataset[Log], request: Request, head: Log, stored: Parts[Table]
) -> Dataset[Log]:
    """With the rows from before `since` as covariates. `head` is as it was read."""
    parts, notes = with_earlier_rows(request, head, data.parts, stored)
    if parts is data.parts:
        return replace(data, notes=(*data.notes, *notes))
    return changed(data, parts, notes)


def _with_other_labels(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """Labels beside the two arms' are noted as further arms, or else left out as stray."""
    head = data.head
    count = sum(head.others.values())
    share = stray_labels.share_of_rows(data.parts, head, data.rows)
    if share > stray_labels.MOST_STRAY or stray_labels.allows_further_arm(
        data.parts, head, data.rows, request.chances
    ):
        labels = stray_labels.labels_text(head)
        text = f"Beside the two arms, the log holds {labels}. n counts them too."
        return replace(data, notes=(*data.notes, Remark("further_arms", text, n=count)))
    parts = data.parts.derive(stray_labels.without_strays)
    warning = stray_labels.stray_warning(head, share)
    return replace(changed(data, parts, warnings=[warning]), blanked={stray_labels.REASON: count})


def _with_weights(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """With a note on whether the weights were read as frequency weights or as sampling weights."""
    name = data.head.roles.weights
    note = f"Each row stands for {name!r} rows with its outcome, and n counts those."
    if not data.head.counted:
        note = f"{name!r} is not whole, so it is read as a sampling weight. n counts the rows."
    elif data.head.roles.time is None and request.options["variance"] != "iid":
        note += ' They follow the order of the table. If it has none, use variance="iid".'
    return replace(data, notes=(*data.notes, Remark("weights", note)))


def _without_units(data: Dataset[Log], request: Request) -> Dataset[Log]:
    parts, note = dropped_units.without_units(data.parts, request.options["drop_units"])
    blanked = {**data.blanked, dropped_units.REASON: note.n or 0}
    return replace(changed(data, parts, [note]), blanked=blanked)


def _with_clusters(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """With the units numbered, for a cluster-robust variance."""
    clusters = index_clusters(data.parts, exact=request.options["variance"] == "iid")
    notes, warnings = cluster_remarks(clusters, data.head.roles)
    parts = data.parts.derive(clusters.numbered)
    return replace(changed(data, parts, notes, warnings), clusters=clusters)


def _with_caps(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """With every outcome winsorized. The auxiliary log gets the main log's limits."""
    levels, nonzero = winsorize.cap_levels(request.options["cap"]), request.options["cap_nonzero"]
    by_outcome = {
        name: winsorize.winsorize(data.parts, data.rows, name, levels, nonzero=nonzero)
        for name in request.roles.outcomes
    }
    capped = partial(winsorize.winsorized, {name: each.cap for name, each in by_outcome.items()})
    return replace(
        changed(data, data.parts.derive(capped), [each.note for each in by_outcome.values()]),
        auxiliary=None if data.auxiliary is None else capped(data.auxiliary),
        uncapped=data,
        removed_by_cap={name: each.removed for name, each in by_outcome.items()},
    )


def _with_ranges(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """With a numeric segment column cut into ranges."""

    def values(log: Log) -> Floats:
        return np.asarray(log.measure)

    edges = range_edges(distribution(data.parts, data.rows, values))
    has_missing = any(data.parts.collect(lambda log: bool(np.isnan(values(log)).any())))
    parts = data.parts.derive(partial(in_ranges, edges, has_missing))
    text = f"{request.roles.segment!r} is cut into ranges, each of which holds its lower end."
    return changed(data, parts, [Remark("segment_ranges", text)])


def _with_jobs(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """With the state that `end` gives, such as the number of jobs in progress."""
    add_jobs = partial(
        with_jobs, columns=request.job_state, ties_in_order=request.tie_order == "arrival"
    )
    parts, note = add_jobs(data.parts)
    auxiliary = None
    if data.auxiliary is not None:
        auxiliary_parts, _ = add_jobs(InMemory(data.auxiliary))
        auxiliary = only(auxiliary_parts)
    return replace(changed(data, parts, [note]), auxiliary=auxiliary)


def _with_elapsed(data: Dataset[Log], request: Request) -> Dataset[Log]:
    """With the time that each row fills, which is a total's denominator."""
    metric = request.metric
    assert isinstance(metric, Total)
    if data.head.time is None:
        raise InputError(f'metric="{metric.name}" is for each unit of time, so {NEEDS_CLOCK}')
    per = parse_span("per", metric.per)
    parts, length = with_elapsed(data.parts, data.head.pauses, per.size)
    text = f"The total is over all markets and the log's whole length, {length:,.1f} times {per}."
    return changed(data, parts, [Remark("total_duration", text)])


def _auxiliary(request: Request, head: Log) -> Log:
    """The second log, on which the nuisances are trained in place of cross-fitting."""
    if request.options["auxiliary"] is request.log:
        raise InputError("auxiliary is the log itself. Leave it out to use cross-fitting.")
    roles = replace(head.roles, propensities=(), block=None, segment=None, unit=None)
    try:
        return read_log(request.options["auxiliary"], roles, request, like=Vocabulary.of(head))
    except InputError as error:
        raise InputError(f"In the auxiliary log: {error}") from error


def read_log(
    source: Source,
    roles: Roles,
    request: Request,
    period: Period = WHOLE_LOG,
    like: Vocabulary | None = None,
) -> Log:
    """The source as a Log in memory. `like` holds another log's labels, to be coded alike."""
    if isinstance(source, Log):  # a planner's replay, which is read once for all its trials
        return replace(source, roles=roles)
    table = _loaded(source, roles, request)
    log = build_log(table, roles, request.options["drop_missing"], request.tie_order, like, period)
    if not request.pre_period:
        return log
    lookback = lookback_of(request.options)
    return with_pre_period_roles(log, request.pre_period, request.metric.denominator, lookback)


def _loaded(source: Source, roles: Roles, request: Request) -> Source:
    if isinstance(source, Table | Log):
        return source
    return load_table(source, roles.columns, request.reading, work=request.work)
