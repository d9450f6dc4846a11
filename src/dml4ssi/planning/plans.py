"""What `plan` returns, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from dml4ssi.keywords.trials import PlannedEffect, Randomize
from dml4ssi.planning.assessment import Candidate
from dml4ssi.planning.display import candidates_text
from dml4ssi.planning.sharing import CoinKind
from dml4ssi.remarks import Remark, as_remarks, stored_remarks, with_code
from dml4ssi.report.labels import printable
from dml4ssi.report.text import wrapped

FORMAT_VERSION = 1
_OMITTED_IF_NONE = (  # by `to_dict`
    *("balance", "flip", "coin", "groups", "needed_duration", "needed_rows", "needed_units"),
    *("randomize", "estimand", "rows", "units", "baseline", "extrapolated"),
)


@dataclass(frozen=True, repr=False)
class Plan:
    """What `plan` returns: the candidate designs, and the best of them.

    Attributes:
        randomize, estimand: Where A/B tests were tried, what the best design flips a coin for, and
            which effect it measures: "direct", "long-run" or a switchback's "global".
        duration: The best design's duration, or None if no design is sound.
        block: Its block length, if it is a switchback.
        reason: The recommendation in words, with the minimum detectable effect.
        candidates: What each design's replays showed. `to_frame` gives them as a table.
        warnings: Reasons for doubt, each a `Remark`.
        settings: What it takes to repeat the run.
        balance: How the best design balances its arms, if it does.
        flip: How often it reverses their order, if they alternate.
        needed_duration: About how long it has to run to reach the power for `effect`. A switchback
            has one only if it falls short.
        needed_rows, needed_units: What an A/B test gathers in that time, in both arms together.
        coin: With `neighbors`, what it flips a coin for: each "zone", each "group" of the map, each
            "listed group", or the whole "city".
        groups: What `schedule` takes for that: the number of groups, or each zone's group.
        notes: What was assumed, each a `Remark`.

    Example:
        >>> import dml4ssi as ssi
        >>> history = ssi.world("visits").simulate(600)
        >>> plan = ssi.plan(
        ...     history, outcome="price", carryover=0, blocks=[10], durations=[600], trials=20,
        ...     workers=1, progress=False,
        ... )
        >>> plan.block, plan.duration
        ('10', '600')

    References:
        docs/reference.md describes each candidate's figures.
    """

    block: str | None
    duration: str | None
    reason: str
    candidates: tuple[Candidate, ...]
    warnings: tuple[Remark, ...]
    settings: Mapping[str, Any]
    balance: str | None = None
    flip: str | None = None
    needed_duration: str | None = None
    coin: CoinKind | None = None
    groups: int | Mapping[str, str] | None = None
    notes: tuple[Remark, ...] = ()
    randomize: Randomize | None = None
    estimand: PlannedEffect | None = None
    needed_rows: int | None = None
    needed_units: int | None = None

    def to_frame(self) -> pl.DataFrame:
        """A Polars frame with one row for each candidate."""
        return pl.DataFrame(
            [_plain(candidate) for candidate in self.candidates], infer_schema_length=None
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON."""
        listed = [_plain(candidate) for candidate in self.candidates]
        plain = {"candidates": listed, "settings": {**self.settings}}
        remarks = stored_remarks("warning", self.warnings) | stored_remarks("note", self.notes)
        return {"format_version": FORMAT_VERSION, **_plain(self), **plain, **remarks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, warnings=as_remarks(state["warnings"]))  # 0.1.0 had no codes

    def __repr__(self) -> str:
        warnings = [f"Warning: {printable(with_code(warning))}" for warning in self.warnings]
        remarks = [*(f"Note: {printable(note)}" for note in self.notes), *warnings]
        table = candidates_text(self.candidates)
        if any(candidate.randomize for candidate in self.candidates):
            return "\n\n".join(filter(None, [wrapped([self.reason]), table, wrapped(remarks)]))
        return "\n".join([self.reason, "", table, *remarks])


def _plain(record: Candidate | Plan) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(record).items()
        if value is not None or name not in _OMITTED_IF_NONE
    }
