"""A result's numbers as tables of text cells, for the terminal and the page to lay out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dml4ssi.inference.result import Estimate, Result
from dml4ssi.report import digits, wording

ARMS = "treated", "control"


@dataclass(frozen=True)
class Table:
    """Rows of formatted cells. The first cell names its row."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]


def all_tables(results: Sequence[Result]) -> list[tuple[str, Table]]:
    """The main table and then the details, each after the name of its result if one is needed."""
    if len(results) == 1:
        return [("", table) for table in (effect_table(results[0]), *detail_tables(results[0]))]
    named = zip(wording.row_names(results), results, strict=True)
    details = [(name, table) for name, result in named for table in detail_tables(result)]
    return [("", summary_table(results)), *details]


def effect_table(result: Result) -> Table:
    """The effect, its lift, and its split into direct effect and spillover."""
    rows = [(*_row("effect", result), *_arm_counts(result))]
    if result.lift is not None:
        p_value = digits.p_value(result.lift.p_value)
        rows.append(("lift", *wording.percentages(result.lift), p_value, "", ""))
    if not wording.reach(result):  # a split by zones has a table of its own, under its reach
        rows += _split_rows(result)
    return _table("", _titles([result]), rows, *ARMS)


def _split_rows(result: Result) -> list[tuple[str, ...]]:
    names = {**wording.part_names(result), "ab_difference": "A/B difference"}
    parts = {name: getattr(result, field) for field, name in names.items()}
    return [_row_without_count(name, part) for name, part in parts.items() if part is not None]


def detail_tables(result: Result) -> list[Table]:
    """The split by zones, the segments, the state under a launch, and any carryovers asked for."""
    titles = _titles([result])
    tables = []
    if reach := wording.reach(result):
        tables.append(_table(f"reach: {reach}", titles, _split_rows(result)))
    if result.segments:
        rows = [_row(segment.name, segment) for segment in result.segments]
        tables.append(_table("segment", titles, rows))
    if states := result.series.get("launch"):
        header = "mean of the state", "no one treated", "everyone", "change", titles[2]
        rows = [_state_row(name, shift) for name, shift in states.items()]
        tables.append(Table(header, tuple(rows)))
    if result.carryover_curve and result.settings.get("carryovers"):
        chosen = str(result.settings.get("carryover"))
        rows = [
            _row(f"{point.name} (chosen)" if point.name == chosen else point.name, point)
            for point in result.carryover_curve
        ]
        tables.append(_table("carryover", titles, rows))
    return tables


def comparison_table(result: Result) -> Table:
    """The naive analyses of the same log."""
    rows = [_row_without_count(other.name, other) for other in result.comparisons]
    return _table("naive analysis", _titles([result]), rows)


def summary_table(results: Sequence[Result]) -> Table:
    """One row for each of several results."""
    rows = [
        (
            *_row(name, result),
            *_arm_counts(result),
            wording.percentages(result.lift)[0] if result.lift else "",
        )
        for name, result in zip(wording.row_names(results), results, strict=True)
    ]
    return _table("", _titles(results), rows, *ARMS, "lift")


def _titles(results: Sequence[Result]) -> tuple[str, ...]:
    """The titles of the cells that `_row` puts after a name."""
    levels = "/".join(dict.fromkeys(digits.percent(result.level) for result in results))
    nouns = "/".join(dict.fromkeys(wording.units(result)[1] for result in results))
    return "estimate", "std error", f"{levels} interval", "p-value", "adjusted p", nouns


def _row(name: str, value: Result | Estimate) -> tuple[str, ...]:
    return (
        name,
        digits.measured(value.estimate, value.std_error),
        digits.measured(value.std_error, value.std_error),
        digits.interval(value.ci_lower, value.ci_upper, value.std_error),
        digits.p_value(value.p_value),
        "" if value.adjusted_p_value is None else digits.p_value(value.adjusted_p_value),
        f"{value.n:,}",
    )


def _row_without_count(name: str, value: Estimate) -> tuple[str, ...]:
    return (*_row(name, value)[:-1], "")


def _arm_counts(result: Result) -> tuple[str, ...]:
    return tuple("" if n is None else f"{n:,}" for n in (result.n_treated, result.n_control))


def _state_row(name: str, shift: Mapping[str, Any]) -> tuple[str, ...]:
    """A state's mean under a rollback and under a launch, and their difference."""
    error = shift["std_error"]
    treated_mean, control_mean = shift["means"]
    values = control_mean, treated_mean, shift["estimate"]
    interval = digits.interval(shift["ci_lower"], shift["ci_upper"], error)
    return (name, *(digits.measured(value, error) for value in values), interval)


def _table(
    corner: str, titles: Sequence[str], rows: Sequence[tuple[str, ...]], *extra: str
) -> Table:
    """The table without the columns that no row fills."""
    header = (corner, *titles, *extra)
    rows = [row + ("",) * (len(header) - len(row)) for row in rows]
    kept = [i for i in range(len(header)) if i == 0 or any(row[i] for row in rows)]
    return Table(
        header=tuple(header[i] for i in kept),
        rows=tuple(tuple(row[i] for i in kept) for row in rows),
    )
