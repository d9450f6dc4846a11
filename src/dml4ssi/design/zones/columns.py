"""Telling which columns of a map hold zones, and which hold coordinates."""

import re
from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from dml4ssi.design.zones.reach import UNIT_WORDS
from dml4ssi.errors import InputError
from dml4ssi.read.names import listing, words_of
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import is_missing
from dml4ssi.read.table import Table

# The words for east and for north, in degrees and on a plane.
_DEGREES = re.compile(r".*(lon|lng|longitude)|long"), re.compile(r".*(lat|latitude)")
_PLANE = re.compile(r"c?x(coord.*)?|east(ing)?s?"), re.compile(r"c?y(coord.*)?|north(ing)?s?")
ZONE_WORDS = {"zone", "market", "station", "cell", "hex", "location", "node", "site", "store"}
PARTNER_WORDS = {"neighbor", "neighbour", "adjacent", "touches", "other", "a", "b", "i", "j"} | {
    *("from", "to", "source", "target", "src", "dst", "origin", "destination", "left", "right")
}
LABEL_WORDS = {"id", "name", "code", "label"}
GROUP_WORDS = {"group", "cluster", "city", "region", "district", "pool", "coin"}


@dataclass(frozen=True)
class Axes:
    """Two columns of coordinates."""

    east: str
    north: str
    in_degrees: bool

    @property
    def unit(self) -> str:
        """The unit that both names give, as x_km and y_km do."""
        return next((UNIT_WORDS[word] for word in self.words if word in UNIT_WORDS), "")

    @property
    def words(self) -> list[str]:
        """Those that the two names share."""
        return [word for word in words_of(self.east) if word in words_of(self.north)]


def find_axes(names: Sequence[str]) -> list[Axes]:
    """Each two columns whose names differ only in east and north. Degrees come before a plane."""
    for patterns in (_DEGREES, _PLANE):
        east, north = (_by_other_words(names, pattern) for pattern in patterns)
        found = [Axes(east[key], north[key], patterns is _DEGREES) for key in east if key in north]
        if not found and len(east) == len(north) == 1 and patterns is _DEGREES:
            found = [Axes(east.popitem()[1], north.popitem()[1], in_degrees=True)]
        if found:
            return found
    return []


def _by_other_words(names: Sequence[str], axis: re.Pattern[str]) -> dict[tuple[str, ...], str]:
    """The names that have a word for this axis, by their other words and their digits."""
    found = {}
    for name in names:
        others = [word for word in words_of(name) if not axis.fullmatch(word)]
        if len(others) < len(words_of(name)):
            found[*others, *re.findall("[0-9]+", name)] = name
    return found


def label_columns(table: Table, zones: Set[str]) -> dict[str, pl.Series]:
    """Each column as the log would read it. "NA" is a blank, unless the log has such a zone."""
    labels = {}
    for name in table.frame.columns:
        with suppress(InputError):  # such as a column of shapes
            text = columns.labels(table, name)
            labels[name] = text.set(is_missing(text) & ~text.is_in([*zones]).fill_null(False), None)
    return labels


def zones_found(labels: Mapping[str, pl.Series], zones: Set[str]) -> dict[str, int]:
    """How many of the log's zones each column holds, where it holds any."""
    counts = {name: len(zones & set(column.unique())) for name, column in labels.items()}
    return {name: count for name, count in counts.items() if count}


def zone_column(axes: Axes, labels: Mapping[str, pl.Series], zones: Set[str]) -> str | None:
    """The column of the zones that these coordinates place.

    A count or a row's number may pass for a numbered zone, so a column's name comes first.
    """
    found = zones_found(labels, zones)

    def rank(name: str) -> tuple[int, bool, bool, int]:
        words = set(words_of(name))
        shared = len(words.intersection(axes.words))
        return shared, bool(words & ZONE_WORDS), bool(words & LABEL_WORDS), found[name]

    likely = [name for name, count in found.items() if 2 * count >= max(found.values())]
    best = [name for name in likely if rank(name) == max(map(rank, likely))]
    if not all(labels[name].equals(labels[best[0]]) for name in best):
        raise InputError(
            f"The columns {listing(best)} could each name the zones. Keep only one of them."
        )
    return best[0] if best else None


def pair_columns(labels: Mapping[str, pl.Series], zones: Set[str]) -> list[str]:
    """The two columns of zones that touch, or all that might be, if that is not evident."""
    if len(labels) <= 2:
        return [*labels]
    found = [*zones_found(labels, zones)]
    named = [name for name in found if (ZONE_WORDS | PARTNER_WORDS) & set(words_of(name))]
    varied = [name for name in found if not _is_constant_or_serial(labels[name])]
    both = [name for name in named if name in varied]
    return next((names for names in (found, named, both, varied) if len(names) == 2), found)


def names_groups(first: str, second: str) -> bool:
    """Whether the columns are such as zone and city, and not such as city and neighbor."""
    grouped = [bool(GROUP_WORDS.intersection(words_of(name))) for name in (first, second)]
    return sum(grouped) == 1 and PARTNER_WORDS.isdisjoint(words_of(f"{first} {second}"))


def _is_constant_or_serial(labels: pl.Series) -> bool:
    steps = labels.cast(pl.Int64, strict=False).diff().slice(1)
    return labels.n_unique() == 1 or bool((steps == 1).fill_null(False).all())
