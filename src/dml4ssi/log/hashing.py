"""Numbers that stand for labels and values, the same in every version and on every machine."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints


def scramble(values: Ints) -> Ints:
    """A fixed pseudo-random 64-bit image of each value (the SplitMix64 finaliser)."""
    mixed = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    image: Ints = mixed ^ (mixed >> np.uint64(31))
    return image


def hash_labels(labels: pl.Series) -> Ints:
    """Each label's length, scrambled with each 8 bytes of its UTF-8 in turn."""
    text = labels.fill_null("")
    sizes = text.str.len_bytes().to_numpy().astype(np.int64)
    content = text.str.join("").item().encode() + bytes(8)
    words = np.ndarray(len(content) - 7, "<u8", content, strides=(1,))  # one at every byte
    hashes, going = scramble(sizes), np.flatnonzero(sizes)
    start, left = (sizes.cumsum() - sizes)[going], sizes[going]
    while len(going):
        beyond = (8 * np.maximum(8 - left, 0)).astype(np.uint64)
        hashes[going] = scramble(hashes[going] ^ (words[start] << beyond))
        going, start, left = going[left > 8], start[left > 8] + 8, left[left > 8] - 8
    return hashes


def hash_values(columns: Iterable[Any], size: int) -> Ints:
    """One number for each row. Single precision forgives the digits that spreadsheets round."""
    hashes: Ints = np.zeros(size, np.uint64)
    with np.errstate(over="ignore"):
        for column in columns:
            values = np.nan_to_num(column.astype(np.float32)) + np.float32(0)
            hashes = scramble(hashes ^ values.view(np.uint32))
    return hashes
