"""Matching the zones of a map with the markets of a log."""

import re
from collections.abc import Iterable, Sequence

from dml4ssi.errors import InputError, counted
from dml4ssi.read.names import listing, normalised, quoted

SHOWN = 5  # zones that a message names


def all_zones(zones: Sequence[str], mapped: Iterable[str], remedy: str) -> list[str]:
    """The log's zones, and then those that only the map has. The map must have all of the log's."""
    on_map = set(mapped)
    lacking = [zone for zone in zones if zone not in on_map]
    extra = sorted(on_map.difference(zones))
    _refuse_other_spellings(lacking or zones, extra)
    if lacking:
        instead = f" It has {listing(extra, SHOWN)}, which the log lacks." if extra else ""
        raise InputError(
            f"It lacks {len(lacking):,} of the log's {counted(len(zones), 'zone')}: "
            f"{listing(lacking, SHOWN)}.{instead} {remedy}"
        )
    return [*zones, *extra]


def _refuse_other_spellings(zones: Sequence[str], extra: Sequence[str]) -> None:
    """Refuse "7" for "007" and "soho" for "SoHo", which would pass for zones without rows."""
    by_outline = {_outline(zone): zone for zone in zones}
    for label in extra:
        if zone := by_outline.get(_outline(label)):
            raise InputError(
                f"It has the zone {quoted(label)} where the log has {quoted(zone)}. Write the "
                "zones alike in both, with the same capitals, spaces and leading zeros."
            )


def _outline(label: str) -> str:
    """Without case, leading zeros or a closing mark. Words stay apart: "1 12" is not "11 2"."""
    return re.sub(r"^0+(?=[0-9])|[.,;]$", "", normalised(re.sub(r"[_\s]+", "-", label)))
