"""A plan's candidates as a table for the terminal."""

from collections.abc import Callable, Sequence

from dml4ssi.errors import counted
from dml4ssi.planning.assessment import Candidate, arms_phrase, share_of_baseline
from dml4ssi.report.text import table_text

Columns = dict[str, Callable[[Candidate], object]]


def candidates_text(candidates: Sequence[Candidate]) -> str:
    has_ab_tests = any(candidate.randomize for candidate in candidates)
    columns = _ab_test_columns(candidates) if has_ab_tests else _switchback_columns()
    if any(c.balance or c.flip for c in candidates):
        columns = {"arms": _arms_cell, **columns}
    if any(c.coin for c in candidates):
        columns = {"coin for": _coin_cell, **columns}
    rows = [[cell(candidate) for cell in columns.values()] for candidate in candidates]
    return table_text(list(columns), rows)


def _switchback_columns() -> Columns:
    return {
        "block": lambda c: c.block,
        "duration": lambda c: c.duration,
        "false positives": lambda c: _percent(c.false_positive_rate),
        "std error": lambda c: c.std_error,
        "detectable": lambda c: c.detectable_effect,
        "power": lambda c: _percent(c.power),
        "warned": lambda c: _percent(c.warned),
        "refused": lambda c: c.refused,
    }


def _ab_test_columns(candidates: Sequence[Candidate]) -> Columns:
    """Only those that hold something. An A/B test's few replays say little of false positives."""
    columns: Columns = {
        "design": lambda c: f"blocks of {c.block}" if c.block else f"by {c.randomize}",
        "effect": lambda c: c.estimand,
        "duration": lambda c: f"{c.duration} (extrapolated)" if c.extrapolated else c.duration,
        "units": lambda c: c.units,
        "rows": lambda c: c.rows,
        "std error": lambda c: c.std_error,
        "detectable": lambda c: c.detectable_effect,
        "as a lift": lambda c: share_of_baseline(c.detectable_effect, c.baseline),
        "power": lambda c: _percent(c.power),
        "false positives": lambda c: _percent(c.false_positive_rate) if c.block else None,
        "warned": lambda c: None if c.warned is None else f"{c.warned:.0%}",
        "refused": lambda c: c.refused,
    }
    return {name: cell for name, cell in columns.items() if any(map(cell, candidates))}


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"


def _arms_cell(candidate: Candidate) -> str:
    return arms_phrase(candidate).strip(" ,") or "coins"


def _coin_cell(candidate: Candidate) -> str | None:
    if candidate.coin is None:
        return None
    if candidate.coin in ("zone", "city"):
        return "each zone" if candidate.coin == "zone" else "the city"
    return counted(candidate.groups or 0, str(candidate.coin))
