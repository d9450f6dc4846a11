"""Warnings and notes: sentences for people, each with a stable code for programs.

Logic reads a remark's code and counts, and never its words. Codes are public: add to these lists,
describe the new one in docs/warnings.md, and never rename one.
"""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self, get_args

# The warning of a failed check has the check's name as its code.
CheckCode = Literal[
    "anticipation",
    "arrivals",
    "assignment",
    "blocks",
    "cap",
    "carryover",
    "covariate_balance",
    "daily_cycle",
    "dominant_rows",
    "dominant_unit",
    "drift",
    "exogenous",
    "fixed_ends",
    "grouped_assignment",
    "hard_confounding",
    "linked_markets",
    "long_pieces",
    "maturity",
    "memory",
    "nuisance_fit",
    "overlap",
    "past_dependence",
    "pre_period_balance",
    "rare_levels",
    "reach",
    "returning_units",
    "rows_by_arm",
    "sample_size",
    "share_drift",
    "state_overlap",
    "state_sufficient",
    "ties",
    "units",
    "unknown_coins",
]
WarningCode = Literal[
    "biased_baseline",
    "constant_scores",
    "counter_covariate",
    "design_not_tried",
    "duplicate_rows",
    "events_end_early",
    "few_schedules",
    "history_pauses",
    "history_trend",
    "identifier_covariate",
    "mislabelled_rows",
    "missing_state",
    "missing_values",
    "mixed_units",
    "narrow_variance",
    "periods_straddle_blocks",
    "refused_replays",
    "segment_moved_by_treatment",
    "shifted_schedule",
    "spillover",
    "stray_labels",
    "stray_times",
    "thin_segments",
    "tied_times",
    "uncertain_carryover",
    "unconfirmed_independence",
    "unknown_arm_time",
    "unplaced_rows",
    "unreached_look",
    "whole_markets",
]
NoteCode = Literal[
    "alternation_assumed",
    "attributes",
    "basis_size",
    "block_start_flags",
    "carryover_chosen",
    "clustered_by_unit",
    "control_probability_assumed",
    "covariates_unused",
    "design_found",
    "direct_effect_planned",
    "dropped_units",
    "earlier_events",
    "earlier_rows",
    "encoding_guessed",
    "events_joined",
    "events_as_rows",
    "exogenous_conditions",
    "extrapolated_duration",
    "filled_values",
    "first_exposure",
    "fixed_arrivals",
    "further_arms",
    "horizon",
    "immature_rows",
    "irregular_flips",
    "job_state",
    "later_rows",
    "learner_input",
    "long_run_planned",
    "markets_assumed_apart",
    "markets_side_by_side",
    "more_notes",
    "narrowing",
    "outside_period",
    "outside_schedule",
    "pauses",
    "period_rows",
    "plan_pre_period",
    "pooled_markets",
    "query_order",
    "rare_events",
    "reach_chosen",
    "rough_plan",
    "row_names",
    "rows_fetched",
    "schedule_ends",
    "segment_ranges",
    "shared_coins",
    "shared_shocks",
    "sheet_chosen",
    "skipped_days",
    "skipped_files",
    "skipped_rows",
    "solved_in_pieces",
    "spillover_additive",
    "state_assumed_complete",
    "tied_order",
    "tied_quantile",
    "time_cells",
    "time_format_guessed",
    "total_duration",
    "total_rows_dropped",
    "unit_totals",
    "units_in_both_arms",
    "unmatched_events",
    "unscheduled_markets",
    "value_labels",
    "variance_moves",
    "weekday_unused",
    "weights",
    "winsorized",
    "zone_map",
    "zones_pooled",
]
Code = CheckCode | WarningCode | NoteCode | Literal["uncoded"]

CHECK_CODES = frozenset(get_args(CheckCode))


class Remark(str):
    """A warning or a note. It is a string, and also carries a code that will not change.

    Args:
        code: What kind of remark it is. A failed check's is the check's name.
        text: The sentences, whose wording may change.
        n: How many rows or units it is about, where it counts them.
        share: Their share of all rows (each counted by its weight), of all units, or of the time.

    Example:
        >>> import dml4ssi as ssi
        >>> log = ssi.world("paper-direct").simulate(1000).to_pandas()
        >>> log.loc[:19, "y"] = None
        >>> result = ssi.direct_effect(
        ...     log, outcome="y", treatment="d", state="h", covariates="x1", drop_missing=True
        ... )
        >>> [(warning.code, warning.n, warning.share) for warning in result.warnings]
        [('missing_values', 20, 0.02)]

    References:
        docs/warnings.md lists every code.
    """

    code: Code
    n: int | None
    share: float | None

    def __new__(
        cls, code: Code, text: str, n: int | None = None, share: float | None = None
    ) -> Self:
        remark = super().__new__(cls, text)
        remark.code = code
        remark.n = None if n is None else int(n)
        remark.share = None if share is None else float(share)
        return remark

    def __reduce__(self) -> tuple[Any, ...]:
        return Remark, (self.code, str(self), self.n, self.share)


def is_failed_check(warning: Remark) -> bool:
    return warning.code in CHECK_CODES


def with_code(warning: Remark) -> str:
    """As a warning is shown, so that the reader knows what to name in `accept`."""
    return warning if warning.code == "uncoded" else f"{warning} [{warning.code}]"


def as_remarks(texts: Iterable[str], known: Iterable[Remark] = ()) -> tuple[Remark, ...]:
    """Each text as the known remark that it repeats. Any other plain string is "uncoded"."""
    by_text = {str(remark): remark for remark in known}
    remarks = (by_text.get(text, text) for text in texts)
    return tuple(text if isinstance(text, Remark) else Remark("uncoded", text) for text in remarks)


def stored_remarks(kind: str, remarks: Iterable[Remark]) -> dict[str, list[Any]]:
    """For JSON: the texts under "warnings", say, and their codes and counts in lists beside it."""
    listed = [*remarks]
    return {
        f"{kind}s": [str(remark) for remark in listed],
        f"{kind}_codes": [remark.code for remark in listed],
        f"{kind}_counts": [
            None if remark.n is remark.share is None else {"n": remark.n, "share": remark.share}
            for remark in listed
        ],
    }


def restored_remarks(kind: str, stored: Mapping[str, Any]) -> tuple[Remark, ...]:
    """The reverse of `stored_remarks`."""
    columns = stored[f"{kind}_codes"], stored[f"{kind}s"], stored[f"{kind}_counts"]
    return tuple(
        Remark(code, text, **(counts or {})) for code, text, counts in zip(*columns, strict=True)
    )
