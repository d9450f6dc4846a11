"""Finding the unit that each row of another table belongs to.

Keys are compared as the labels that they spell, so that 17 in one table is "17" in another.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.read.parse.text import as_labels, as_text

NO_UNIT = -1


@dataclass(frozen=True)
class KeyIndex:
    labels: pl.Series  # distinct, save for blanks, which match nothing

    @cached_property
    def whole_numbers(self) -> pl.Series:
        """Null where a label is not a whole number as a program writes it, as "007" is not."""
        numbers = self.labels.cast(pl.Int64, strict=False)
        return numbers.set((numbers.cast(pl.String) != self.labels).fill_null(True), None)

    def find(self, keys: pl.Series) -> Ints:
        """Each key's place among the labels, or NO_UNIT."""
        if keys.dtype.is_signed_integer() and keys.dtype != pl.Int128:
            return _look_up(self._by_number, keys.cast(pl.Int64))
        text = as_text(keys)
        places = _look_up(self._by_hash, _hashes(text))
        untidy = np.flatnonzero(places == NO_UNIT)  # tidying is slow, and seldom needed
        places[untidy] = _look_up(self._by_hash, _hashes(as_labels(text.gather(untidy))))
        return places

    @cached_property
    def _by_number(self) -> tuple[Ints, Ints]:
        return _sorted(self.whole_numbers)

    @cached_property
    def _by_hash(self) -> tuple[Ints, Ints]:
        return _sorted(_hashes(self.labels))


def _hashes(text: pl.Series) -> pl.Series:
    return text.hash().set(text.is_null(), None)


def _sorted(keys: pl.Series) -> tuple[Ints, Ints]:
    """The keys that are not null in order, and the place that each had."""
    places = keys.arg_sort(nulls_last=True).head(keys.count())
    return keys.gather(places).to_numpy(), places.to_numpy().astype(np.int64)


def _look_up(index: tuple[Ints, Ints], keys: pl.Series) -> Ints:
    """A binary search, which is several times faster for keys that are themselves in order."""
    known, known_places = index
    places = np.full(len(keys), NO_UNIT, np.int64)
    if len(known):
        sought, rows = _sorted(keys)
        nearest = np.minimum(np.searchsorted(known, sought), len(known) - 1)
        places[rows] = np.where(known[nearest] == sought, known_places[nearest], NO_UNIT)
    return places
