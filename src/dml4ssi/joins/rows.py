"""A log whose every row keeps its place, and is joined on an id of its own."""

from collections.abc import Sequence

import polars as pl

from dml4ssi.errors import InputError
from dml4ssi.joins.filters import matching, no_match_error, values_seen
from dml4ssi.keywords.types import Filter
from dml4ssi.read.limits import Work
from dml4ssi.read.names import quoted
from dml4ssi.read.parse import columns
from dml4ssi.read.parse.text import is_missing
from dml4ssi.read.table import Reading, Source, Table, load_table


def every_row(
    source: Source,
    wanted: Sequence[str],
    optional: Sequence[str],
    exposure: Filter,
    reading: Reading,
    work: Work,
) -> Table:
    """The rows that `exposure` names, or all."""
    table = load_table(source, [*dict.fromkeys((*wanted, *exposure))], reading, optional, work)
    if not exposure:
        return table
    passes = matching(table, exposure)
    if not passes.any():
        raise no_match_error("exposure", exposure, values_seen(table, exposure))
    return table.only(passes)


def row_keys(table: Table, key: str, *, distinct: bool) -> pl.Series:
    """Each row's label. A blank one matches nothing, as for a request that became no order."""
    labels = columns.labels(table, key)
    labels = labels.set(is_missing(labels), None)
    if distinct and (repeats := labels.is_not_null() & ~labels.is_first_distinct()).any():
        row = int(repeats.arg_true()[0])
        raise InputError(
            f"{quoted(labels[row])} comes again in {key!r}, in {table.where(row)}, so its events "
            "would count twice. Every row of this log is needed: name the rows' own id in key "
            "(--key), or say which rows are the requests in exposure (--exposure)."
        )
    return labels
