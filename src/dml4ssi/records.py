"""Cutting, joining and adding frozen dataclasses of arrays, field by field."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from typing import Any, Self, TypeVar, cast

import numpy as np

from dml4ssi.arrays import Rows

T = TypeVar("T")


class RowWise:
    """A dataclass whose arrays have one entry for each row, in its pairs and mappings too."""

    def take(self, rows: Rows) -> Self:
        return cast(Self, _merge([self], lambda arrays: arrays[0][rows], np.ndarray))


def stack(records: Sequence[T]) -> T:
    """The rows of several RowWise records. What is not an array comes from the first."""
    return cast(T, _merge(records, np.concatenate, np.ndarray)) if records[1:] else records[0]


def add_up(sums: Sequence[T]) -> T:
    """The whole log's sums from its parts'. Lists are joined; a flag holds if any part's does."""

    def add(values: Sequence[Any]) -> Any:
        return any(values) if isinstance(values[0], bool) else reduce(operator.add, values)

    return cast(T, _merge(sums, add, object))


def _merge(alike: Sequence[Any], join: Callable[[Any], Any], kind: type) -> Any:
    """One record from several of one shape, with their values of this kind joined."""
    first = alike[0]
    if isinstance(first, RowWise) or (kind is object and is_dataclass(first)):
        names = (field.name for field in fields(alike[0]))
        merged = {name: _merge([getattr(r, name) for r in alike], join, kind) for name in names}
        return replace(alike[0], **merged)
    if isinstance(first, dict):
        return {key: _merge([each[key] for each in alike], join, kind) for key in first}
    if isinstance(first, tuple) and first and not isinstance(first[0], str):
        return tuple(_merge(each, join, kind) for each in zip(*alike, strict=True))
    return join(alike) if isinstance(first, kind) else first
