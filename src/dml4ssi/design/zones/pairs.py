"""A map from a table of the zones that touch."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from dml4ssi.design.zones.columns import names_groups, pair_columns, zones_found
from dml4ssi.design.zones.geometry import symmetric
from dml4ssi.design.zones.labels import SHOWN, all_zones
from dml4ssi.design.zones.sources import FORMS, labels_of
from dml4ssi.design.zones.zone_map import ZoneMap
from dml4ssi.errors import InputError, counted
from dml4ssi.read.names import listing, quoted
from dml4ssi.read.table import Table
from dml4ssi.remarks import Remark

ADD_ZONES = "Add a row for each, with a blank partner if it touches no other."


def map_of_pairs(table: Table, labels: Mapping[str, pl.Series], zones: Sequence[str]) -> ZoneMap:
    """A pair holds both ways. A zone that is paired with a blank, or with itself, is an island."""
    names = _two_columns(labels, zones)
    rows = pl.DataFrame([labels[name] for name in names]).unique().rows()
    heading = tuple(labels_of(names))
    is_headless = bool(table.origins) and set(heading) <= {*zones}.union(*rows)
    if is_headless:
        rows.append(heading)
    mapped = {zone for row in rows for zone in row if zone is not None}
    _refuse_lists(mapped.difference(zones), mapped.union(zones))
    number = {zone: index for index, zone in enumerate(all_zones(zones, mapped, ADD_ZONES))}
    pairs = np.array([[number[a], number[b]] for a, b in rows if a and b], np.int64).reshape(-1, 2)
    links = symmetric(pairs, len(number))

    typical = np.median(links.sum(axis=1)[: len(zones)])
    sentences = [
        f"The map was read as {counted(links.nnz // 2, 'pair')} of zones that touch, so a reach is "
        f"in steps. A typical zone has {counted(round(typical), 'neighbour')}."
    ]
    if is_headless:
        sentences.append("Its first line names two zones, and was read as a pair.")
    if unused := [name for name in table.frame.columns if name not in names]:
        sentences.append(f"Every row counts, whatever it has in {listing(unused, SHOWN)}.")
    if extra := [*number][len(zones) :]:
        sentences.append(
            f"The log lacks {len(extra):,} of its zones ({listing(extra, SHOWN)}), which still "
            "count as steps between others."
        )
    return replace(ZoneMap.linked(zones, links), notes=(Remark("zone_map", " ".join(sentences)),))


def _two_columns(labels: Mapping[str, pl.Series], zones: Sequence[str]) -> list[str]:
    if len(set(labels_of(labels)).intersection(zones)) > 2:
        raise InputError(f"Its columns are named after zones, as those of a matrix are. {FORMS}")
    names = pair_columns(labels, set(zones))
    if len(names) > 2:
        raise InputError(
            f"The columns {listing(names)} could all hold zones. Keep only the two with the zones "
            "that touch, or name coordinates lat and lon, or x and y."
        )
    found = zones_found(labels, set(zones))
    if not found:
        raise InputError(
            f"None of its columns ({listing(labels)}) holds the log's zones, such as "
            f"{listing(zones, 3)}. Write the zones as the log does. {FORMS}"
        )
    if len(names) < 2 or names_groups(*names):
        raise InputError(f"Of its columns ({listing(labels)}), only one holds zones. {FORMS}")
    for name, other in (names, names[::-1]):
        partners = set(labels[name].drop_nulls())
        _refuse_lists(partners.difference(zones), set(zones))
        # Zones that all touch one that the log lacks look the same, and are far rarer.
        if partners and name not in found and partners.isdisjoint(labels[other]):
            raise InputError(
                f"Column {name!r} holds no zones, but {listing(sorted(partners), 3)}. {FORMS}"
            )
    return names


def _refuse_lists(unknown: set[str], known: set[str]) -> None:
    """Refuse a cell such as "B;C", which would pass for a zone without rows."""
    for label in sorted(unknown):
        for marks in ("[,;|]", " "):
            parts = [part.strip(" '\"") for part in re.split(marks, label.strip("[]{}()"))]
            if len(parts) > 1 and known.issuperset(parts):
                raise InputError(
                    f"{quoted(label)} lists several zones. Give each pair a row of its own."
                )
