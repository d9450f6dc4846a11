"""Which columns, and pairs of columns, could have an effect for each of their levels."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from dml4ssi.learn.default.terms import MOST_LEVELS, Term
from dml4ssi.log import Features
from dml4ssi.read.limits import MAX_CATEGORIES

FEWEST_CODES = 13  # a curve can pass through fewer
MOST_CROSSED = 8

Columns = tuple[str, ...]


def columns_of(term: Term) -> Columns:
    return (term.name,) if term.across is None else (term.name, term.across.name)


def wide_categories(features: Features) -> list[str]:
    """Those with too many levels for the additive model."""
    return [name for name in features.columns if len(features.levels.get(name, ())) > MOST_LEVELS]


def empty_tables(features: Features, by: str | None) -> tuple[list[Term], list[Term], list[Term]]:
    """For the wide categories; for whole numbers, which may be codes; and for pairs of columns."""
    found = list(_discrete(features.without([by])))
    wide = wide_categories(features)
    codes = [t for t, count in found if t.name not in features.levels and count >= FEWEST_CODES]
    found.sort(key=lambda entry: (entry[0].name not in features.levels, entry[1] == 2))
    pairs = [
        replace(first, table=np.zeros((len(first.table) * len(second.table), 1)), across=second)
        for (first, rows), (second, columns) in combinations(found[:MOST_CROSSED], 2)
        if 4 < rows * columns <= MAX_CATEGORIES  # two flags make a product
    ]
    return [term for term, _ in found if term.name in wide], codes, pairs


def _discrete(features: Features) -> Iterator[tuple[Term, int]]:
    """Each column of whole numbers that repeat, as a table with a row for each, and their count.

    A number that training did not meet falls in a row of its own, which stays empty.
    """
    for name, values in features.columns.items():
        if np.any(values[:: len(values) // 200 + 1] % 1 > 0):
            continue
        codes = np.unique(values[~np.isnan(values)]).astype(np.float64)
        most = MAX_CATEGORIES if name in features.levels else min(MAX_CATEGORIES, 0.9 * len(values))
        if 2 <= len(codes) <= most:
            edges = np.union1d(codes - 0.5, codes + 0.5)
            yield Term(name, np.zeros((len(edges) + 2, 1)), edges), len(codes)
