"""Leaving out the units that the caller names, such as a placeholder id."""

from functools import partial

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints, Mask
from dml4ssi.errors import InputError, counted
from dml4ssi.log import UNKNOWN, Log, Parts
from dml4ssi.log.cluster_index import unit_keys
from dml4ssi.read.names import quoted
from dml4ssi.read.parse.text import as_labels
from dml4ssi.remarks import Remark

REASON = "a unit in drop_units"


def without_units(parts: Parts[Log], given: object) -> tuple[Parts[Log], Remark]:
    """Their rows lose their arm and outcome, and keep their place in the order."""
    labels = named_units(given)
    keys = unit_keys(labels)
    counts = np.sum(parts.collect(partial(_row_counts, keys)), axis=0)
    return parts.derive(partial(_blanked, keys)), dropped_note(labels, counts)


def named_units(given: object) -> pl.Series:
    """The labels in `drop_units`, each once."""
    listed = given if isinstance(given, list | tuple) else [given]
    labels = as_labels(pl.Series(map(str, listed), dtype=pl.String)).drop_nulls()
    if labels.is_empty():
        raise InputError("drop_units names no unit. Blank ones are dropped by drop_missing.")
    return labels.unique(maintain_order=True)


def dropped_note(labels: pl.Series, counts: Ints) -> Remark:
    dropped = ", ".join(
        f"{counted(int(count), 'row')} of {quoted(label)}"
        for label, count in zip(labels, counts, strict=True)
    )
    text = f"As drop_units asks, left out {dropped}. The effect is that on the other units."
    return Remark("dropped_units", text, n=counts.sum())


def _rows_of(keys: Ints, log: Log) -> Mask:
    return np.asarray(np.isin(np.asarray(log.unit), keys) & (log.arm != UNKNOWN))


def _row_counts(keys: Ints, log: Log) -> list[int]:
    return [log.count(_rows_of(key, log)) for key in keys]


def _blanked(keys: Ints, log: Log) -> Log:
    return log.without_arms(_rows_of(keys, log))
