"""What the user has stated, which no guess may override."""

from collections.abc import Sequence
from typing import NamedTuple

from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.decision.drafting.sources import Export
from dml4ssi.errors import InputError
from dml4ssi.read.names import match_columns


class Answers(NamedTuple):
    """Columns, by the names that the user gave."""

    treatment: str | None = None
    outcomes: tuple[str, ...] = ()
    unit: str | None = None
    time: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [*filter(None, (self.treatment, *self.outcomes, self.unit, *self.time))]


def checked(answers: Answers, exports: Sequence[Export]) -> Answers:
    """Each answer has to name a column of some table, and no two the same.

    A time with a comma is a date and a time of day, unless a column has that whole name.
    """
    if answers.time and not any(export.named(answers.time[0]) for export in exports):
        answers = answers._replace(time=(*map(str.strip, answers.time[0].split(",", 1)),))
    present = dict.fromkeys(column.name for export in exports for column in export.columns)
    for name in answers.names:
        if not any(export.named(name) for export in exports):
            match_columns([name], [*present])
        if answers.names.count(name) > 1:
            raise InputError(f"Column {name!r} is named twice. Give each column one role.")
    return answers


def column_of(export: Export, name: str, flag: str) -> Profile:
    """The log's column that an answer names."""
    if (column := export.named(name)) is None:
        raise InputError(
            f"--{flag} names {name!r}, which is not in {export.title!r}, the table that is taken "
            "for the log. Name the log's own column; or its arms, with --treatment."
        )
    return column
