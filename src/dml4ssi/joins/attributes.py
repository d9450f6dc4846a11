"""Columns from a table that has a row for each unit."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from dml4ssi.errors import InputError, counted
from dml4ssi.joins.keys import NO_UNIT, KeyIndex
from dml4ssi.read.names import listing, quoted
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark


def look_up(
    attributes: Table, key: str, features: Sequence[str], keys: pl.Series
) -> tuple[list[pl.Series], Remark]:
    """The table's other columns for each of the `keys`, blank where it has no row; and a note.

    The `features` among them are read here, so that a fault is placed in their own table.
    """
    names = [name for name in attributes.frame.columns if name != key]
    values = [_read(attributes, name, name in features) for name in names]
    labels = columns.labels(attributes, key).alias(key)
    distinct = pl.DataFrame([labels, *values]).drop_nulls(key).unique(maintain_order=True)
    if (repeated := distinct[key].is_duplicated()).any():
        examples = distinct[key].filter(repeated).unique(maintain_order=True)
        raise InputError(
            f"{counted(len(examples), 'unit has', 'units have')} several rows that differ, first "
            f"{quoted(examples[0])}. Keep one for each: that from before the experiment."
        )
    place = KeyIndex(distinct[key]).find(keys)
    lacking = place == NO_UNIT
    if lacking.all():
        raise InputError(
            f"No row matches the log. {quoted(key)} holds {listing(distinct[key].head(3))} here, "
            f"and the log has {listing(map(str, keys.drop_nulls().head(3)))}. Name the column that "
            "holds those in attribute_key (--attribute-key)."
        )
    text = f"{listing(names)} came from the attributes, which have to predate the treatment."
    if count := int(np.sum(lacking)):
        text += f" They are blank in {counted(count, 'row')} that those lack."
    rows = pl.Series(place).set(pl.Series(lacking), None)
    return [distinct[name].gather(rows) for name in names], Remark("attributes", text, n=count)


def _read(table: Table, name: str, is_feature: bool) -> pl.Series:
    if not is_feature:
        return table.column(name)
    values = columns.feature(table, name).alias(name)
    return values.cast(pl.Categorical) if values.dtype == pl.String else values
