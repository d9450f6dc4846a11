"""Matching the column names that a caller asks for with those that a table has."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dml4ssi.errors import InputError, UnknownColumn, suggestion

# Spaces, underscores, invisible marks, and the apostrophe that keeps a cell from being a formula.
_IGNORED = re.compile(r"[\s_\ufeff\u200b]|^'(?=[=+\-@])")
_NAME = re.compile(r"[^\W\d][^,;\t|]*")


def normalised(name: str) -> str:
    """A name without its letter case and spacing."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", name).casefold())


def words_of(name: str) -> list[str]:
    """The words of a column's name, in lower case: "startStation_id" has three."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def listing(names: Iterable[str], most: int = 12) -> str:
    """The first few names, quoted, for a message."""
    items = list(names)
    shown = ", ".join(quoted(item, 200) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(text: str, most: int = 60) -> str:
    """Text from a user's file, escaped and cut to a length that suits a message."""
    return repr(text) if len(text) <= most else f"{text[:most]!r}..."


def match_columns(wanted: Sequence[str], present: Sequence[str]) -> dict[str, str]:
    """Map each wanted name to a present one: exactly, or else ignoring case and spaces."""
    return {
        name: present[index] for name, index in Wanted(tuple(wanted)).positions(present).items()
    }


@dataclass(frozen=True)
class Wanted:
    """The columns to read. Optional ones are read where they are present."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.required + self.optional))

    def score(self, cells: Iterable[str]) -> int:
        """How many of the wanted names are among these cells."""
        return len(set(map(normalised, self.names)) & set(map(normalised, cells)))

    @property
    def header_score(self) -> int:
        """The score at which a row is taken to be the header."""
        return self.score(self.names)

    def is_perfect(self, score: int) -> bool:
        """Whether no row could score higher."""
        return score == len(self.names)

    def positions(self, present: Sequence[str]) -> dict[str, int]:
        """Where each wanted column is among the present ones."""
        exact = _positions_by_name(present)
        loose = {}
        if not all(name in exact for name in self.names):
            loose = _positions_by_name(map(normalised, present))
        taken: dict[int, str] = {}
        for name in self.names:
            matches = exact.get(name) or loose.get(normalised(name), [])
            if name not in self.required and (not matches or matches[0] in taken):
                continue
            index = _single_match(name, matches, present)
            if index in taken:
                raise InputError(
                    f"{taken[index]!r} and {name!r} both mean the column {present[index]!r}. "
                    "Name it once."
                )
            taken[index] = name
        return {name: index for index, name in taken.items()}


class ColumnsListed(Exception):
    """Raised with a file's column names as its arguments, to stop a reader before any rows."""


class ListColumns(Wanted):
    """Asks for a file's column names alone. The header is the row with most name-like cells."""

    header_score = 2

    def score(self, cells: Iterable[str]) -> int:
        return len({cell for cell in map(str.strip, cells) if _NAME.fullmatch(cell)})

    def is_perfect(self, score: int) -> bool:
        return False

    def positions(self, present: Sequence[str]) -> dict[str, int]:
        raise ColumnsListed(*present)


def _positions_by_name(names: Iterable[str]) -> dict[str, list[int]]:
    positions: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        positions.setdefault(name, []).append(index)
    return positions


def _single_match(name: str, matches: list[int], present: Sequence[str]) -> int:
    if not matches:
        raise UnknownColumn(
            f"There is no column {name!r}.{suggestion(name, present)} "
            f"The columns are {listing(present) or 'none'}."
        )
    if len(matches) > 1:
        candidates = listing(present[index] for index in matches)
        raise InputError(
            f"{len(matches)} columns could be {name!r}: {candidates}. Rename or remove all but one."
        )
    return matches[0]
