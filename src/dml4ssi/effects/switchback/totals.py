"""The global effect on totals and their ratios, whose observations are cells of time."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from dml4ssi.analysis import Dataset, Score, Specification, Sums
from dml4ssi.analysis.pipeline import outcome_results
from dml4ssi.checks.blocks import unknown_time
from dml4ssi.design.cells import MOST_PERIODS, cut_into_cells
from dml4ssi.design.periods import period_length
from dml4ssi.design.slots import even_cuts
from dml4ssi.design.spans import Span, parse_span
from dml4ssi.effects.switchback.estimand import Balance, Global
from dml4ssi.errors import InputError
from dml4ssi.inference.metrics import PER, Total
from dml4ssi.inference.result import Estimate, Result, numbers
from dml4ssi.inference.segments import adjusted
from dml4ssi.log import InMemory, Log
from dml4ssi.log.observations import COUNT, Cells
from dml4ssi.remarks import Remark

TIME_CELLS = Remark(
    "time_cells", "Totals are taken over periods of time, so n and scores count those, not rows."
)


def over_cells(by_row: Global, data: Dataset[Log]) -> "GlobalTotals":
    """The same estimand, with cells of time as its observations in place of rows."""
    metric = by_row.request.metric
    experiment = by_row.experiment
    if not experiment.blocks.clock:
        raise InputError(
            f'metric="{metric.name}" needs a design in clock time, such as block="1h" with time.'
        )
    per = parse_span("per", metric.per if isinstance(metric, Total) else PER).size
    period = period_length(data.parts)
    cuts = [point.size for point in by_row.curve_points]
    if by_row.history or by_row.shared_shocks:
        cuts += even_cuts(experiment)
    whole, segments = cut_into_cells(data.parts, data.head, experiment, cuts, per, period)
    period_notes, period_warnings = _period_remarks(
        period=Span(period, True), block=Span(experiment.block_length, True)
    )
    if metric.name == "count" and np.ptp(whole.outcomes[COUNT]) < 1e-9:
        raise InputError(
            "Every period has the same number of rows, so their count shows nothing. Name the "
            'column that holds the counts as outcome, with metric="total".'
        )

    def dataset(cells: Cells) -> Dataset[Cells]:
        # Cells have no covariates, so it does not matter that one looks like a counter.
        warnings = [warning for warning in data.warnings if warning.code != "counter_covariate"]
        return Dataset(
            parts=InMemory(cells),
            head=cells,
            rows=len(cells),
            auxiliary=None,
            notes=(*data.notes, *period_notes),
            warnings=[*warnings, *period_warnings],
            interim=data.interim,
        )

    by_segment = {label: dataset(cells) for label, cells in segments.items()}
    unchanged = {f.name: getattr(by_row, f.name) for f in fields(by_row) if f.name != "data"}
    return GlobalTotals(**unchanged, data=dataset(whole), segments=by_segment)


def _period_remarks(period: Span, block: Span) -> tuple[list[Remark], list[Remark]]:
    """Notes and warnings for rows that come at even steps of `period`, and so are never cut."""
    if period.size * MOST_PERIODS < block.size:
        return [], []
    note = Remark(
        "period_rows",
        f"Rows come every {period}, so each is taken to cover that stretch, and a stretch without "
        "one to hold nothing. The carryover is rounded up to whole stretches.",
    )
    if block.size % period.size == 0:
        return [note], []
    warning = Remark(
        "periods_straddle_blocks",
        f"Rows of {period} do not fit into blocks of {block}. If each is the total of its stretch, "
        "some hold both arms, and the estimate is biased. Total them over stretches that do fit.",
    )
    return [note], [warning]


@dataclass(frozen=True, kw_only=True)
class GlobalTotals(Global):
    """The global effect with a score for each cell of time."""

    # A cell holds rows of several segments, so each segment has cells of its own.
    segments: Mapping[str, Dataset[Cells]]

    @property
    def period_size(self) -> float:
        return self.data.rows / len(self.experiment.period_rows)

    def score(self, spec: Specification) -> Score[Balance]:
        return replace(super().score(spec), in_pieces=False)  # cells' scores need their mean size

    def conclude(self, spec: Specification, sums: Sums[Balance], result: Result) -> Result:
        segments = []
        for label, data in self.segments.items():
            segment = replace(self, data=data, segments={}, fitted={})
            (effect,) = outcome_results(segment, spec.outcome.name)
            segments.append(Estimate(label, **numbers(effect), n=effect.n))
        notes = [TIME_CELLS]
        if self.request.roles.covariates:
            text = "Covariates describe rows, whose number can change, so they are not used."
            notes.append(Remark("covariates_unused", text))
        return replace(
            super().conclude(spec, sums, result),
            segments=adjusted(segments),
            warnings=(*result.warnings, *unknown_time(self.experiment)),
            notes=(*result.notes, *notes),
        )
