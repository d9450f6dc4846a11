"""A log as consecutive stretches of time, wherever they are held.

Estimators touch rows only through `Parts`, and see only small summaries of them. A log in memory
is one part; on a cluster each part is read and processed by a worker.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from dml4ssi.arrays import Floats, Ints

T = TypeVar("T", covariant=True)
U = TypeVar("U")
K = TypeVar("K")


class Parts(Protocol[T]):
    def derive(self, step: Callable[..., U], each: Sequence[Any] | None = None) -> "Parts[U]":
        """Apply `step(part)` to every part, or `step(part, each[i])` to the i-th."""

    def collect(self, summary: Callable[[T], U]) -> list[U]:
        """A small summary of every part, in time order."""


@dataclass(frozen=True)
class Held(Generic[T]):
    """One part, in memory."""

    value: T

    def derive(self, step: Callable[..., U], each: Sequence[Any] | None = None) -> Parts[U]:
        return Held(step(self.value, *(each or ())))

    def collect(self, summary: Callable[[T], U]) -> list[U]:
        return [summary(self.value)]


def add_up(tallies: Sequence[Mapping[K, Any]]) -> dict[K, Any]:
    """The sum, key by key, of the parts' tallies."""
    total = dict(tallies[0])
    for tally in tallies[1:]:
        for key, value in tally.items():
            total[key] = total[key] + value
    return total


def group_sums(
    parts: Parts[U], size: int, columns: Callable[[U], Iterable[tuple[Ints, Mapping[K, Any]]]]
) -> dict[K, Floats]:
    """Sums by group over all parts.

    `columns` yields each row's group, with values to add by it. A value of None counts the rows.
    """

    def tally(part: U) -> list[tuple[Ints, dict[K, Floats]]]:
        found: list[tuple[Ints, dict[K, Floats]]] = []
        for group, values in columns(part):
            seen = np.flatnonzero(np.bincount(group))
            sums = {key: np.bincount(group, v)[seen] * 1.0 for key, v in values.items()}
            found.append((seen, sums))
        return found

    total: dict[K, Floats] = {}
    for seen, sums in chain.from_iterable(parts.collect(tally)):
        for key, values in sums.items():
            total.setdefault(key, np.zeros(size))[seen] += values
    return total
