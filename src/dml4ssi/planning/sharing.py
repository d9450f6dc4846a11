"""The ways of sharing coins among zones that a plan compares, and the reach that it allows for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from dml4ssi.design.zones.grouping import fewest_groups
from dml4ssi.design.zones.reading import read_zone_map
from dml4ssi.design.zones.zone_map import ALL, ZoneMap
from dml4ssi.errors import InputError
from dml4ssi.planning.groups import Groups, groups_of, parse_groups
from dml4ssi.read.table import Reading
from dml4ssi.remarks import Remark

CoinKind = Literal["zone", "group", "listed group", "city"]  # what each coin is flipped for
# Zones two steps apart draw on the same neighbour's supply. In a city of 36 zones, one step left
# two thirds of the bias, and two steps about an eighth.
CAUTIOUS_REACH = "2 steps"
# The default numbers of groups lie this far from one for each pool to one for each zone, in logs.
DEFAULT_FINENESS = (1 / 3, 2 / 3)


@dataclass(frozen=True)
class Sharing:
    """One way to share coins among the history's zones."""

    kind: CoinKind
    groups: Groups


@dataclass(frozen=True)
class Zoning:
    """What a plan with `neighbors` compares, and how its replays are analysed."""

    sharings: tuple[Sharing, ...]  # from the most coins to the fewest
    zone_map: ZoneMap
    reach: float | str
    listed: Groups | None  # the caller's own groups
    notes: tuple[Remark, ...]


def zoning_of(
    neighbors: Any, reach: Any, groups: Sequence[Any], zones: Sequence[str], reading: Reading
) -> Zoning:
    """A coin for each zone, for each group and for the city, over the history's `zones`."""
    if len(zones) < 2:
        raise InputError(
            "neighbors needs a history of several zones. Name their column in market (--market)."
        )
    zone_map = read_zone_map(neighbors, zones, reading)
    notes = [*zone_map.notes]
    if reach is None:
        reach = ALL if zone_map.touching is None else CAUTIOUS_REACH
        notes.append(_assumed_reach(reach))
    zone_map.parse_reach(reach)  # to refuse it before any replay

    asked = [parse_groups(given, reading) for given in groups]
    listed = [given for given in asked if isinstance(given, Groups)]
    if len(listed) > 1:
        raise InputError("groups takes one table of groups, beside any numbers. Plan each in turn.")
    counts = [given for given in asked if isinstance(given, int)]
    counts = [len(zones), *(counts if asked else default_counts(zone_map)), 1]

    sharings = [Sharing("listed group", given.over(zones)) for given in listed]
    for count in set(counts):
        kind: CoinKind = "city" if count == 1 else "zone" if count == len(zones) else "group"
        sharings.append(Sharing(kind, groups_of(count, zones, zone_map)))
    sharings.sort(key=lambda sharing: -sharing.groups.count)
    return Zoning(tuple(sharings), zone_map, reach, next(iter(listed), None), tuple(notes))


def default_counts(zone_map: ZoneMap) -> list[int]:
    """The numbers of groups to try: one for each pool, and two sizes within the pools."""
    if zone_map.touching is None:
        return []
    zones, pools = len(zone_map.zones), fewest_groups(zone_map)
    return [pools, *(round(pools * (zones / pools) ** power) for power in DEFAULT_FINENESS)]


def _assumed_reach(reach: str) -> Remark:
    text = (
        f"A history in which nothing was treated cannot show the reach, so spillover is taken to "
        f"go {reach} from a zone, and no farther. A longer reach favours larger groups. If you "
        "know it, state it in reach (--reach)."
    )
    if reach == ALL:
        text = "Without a map, spillover is taken to reach every zone, and no groups are formed."
    return Remark("reach_chosen", text)
