"""Matching the column names that a caller asks for with those that a table has."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dml4ssi.errors import InputError, UnknownColumn, suggestion

# Spaces, underscores, invisible marks, and the apostrophe that keeps a cell from being a formula.
_IGNORED = re.compile(r"[\s_\ufeff\u200b]|^'(?=[=+\-@])")
_NAME = re.compile(r"[^\W\d][^,;\t|]*")


def fold(name: str) -> str:
    """A name without its letter case and spacing."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", name).casefold())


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
    return {name: present[at] for name, at in Wanted(tuple(wanted)).positions(present).items()}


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
        return len(set(map(fold, self.names)) & set(map(fold, cells)))

    @property
    def enough(self) -> int:
        """A score that shows a header."""
        return self.score(self.names)

    def is_whole(self, score: int) -> bool:
        """Whether no row could score higher."""
        return score == len(self.names)

    def positions(self, present: Sequence[str]) -> dict[str, int]:
        """Where each wanted column is among the present ones."""
        exact = _index(present)
        loose = {} if all(name in exact for name in self.names) else _index(map(fold, present))
        taken: dict[int, str] = {}
        for name in self.names:
            found = exact.get(name) or loose.get(fold(name), [])
            if name not in self.required and (not found or found[0] in taken):
                continue
            at = _only(name, found, present)
            if at in taken:
                raise InputError(
                    f"{taken[at]!r} and {name!r} both mean the column {present[at]!r}. "
                    "Name it once."
                )
            taken[at] = name
        return {name: at for at, name in taken.items()}


class Listed(Exception):
    """How a reader hands back the names that it found, once it has no more to do."""


class Listing(Wanted):
    """Wants no column, only to hear their names. The header is the row that most reads as names."""

    enough = 2

    def score(self, cells: Iterable[str]) -> int:
        return len({cell for cell in map(str.strip, cells) if _NAME.fullmatch(cell)})

    def is_whole(self, score: int) -> bool:
        return False

    def positions(self, present: Sequence[str]) -> dict[str, int]:
        raise Listed(*present)


def _index(names: Iterable[str]) -> dict[str, list[int]]:
    index: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        index.setdefault(name, []).append(at)
    return index


def _only(name: str, found: list[int], present: Sequence[str]) -> int:
    if not found:
        raise UnknownColumn(
            f"There is no column {name!r}.{suggestion(name, present)} "
            f"The columns are {listing(present) or 'none'}."
        )
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns could be {name!r}: {listing(present[at] for at in found)}. "
            "Rename or remove all but one."
        )
    return found[0]
