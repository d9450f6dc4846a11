"""From `neighbors` and `reach` to the zones of an opened switchback."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dml4ssi.checks.spillover import untested_apart
from dml4ssi.design.experiment import Experiment
from dml4ssi.design.zones.coins import Coins, Unfit, find_coins
from dml4ssi.design.zones.reading import read_zone_map
from dml4ssi.design.zones.zone_map import ALL, NONE, OWN_ZONE, WHOLE_POOL, ZoneMap
from dml4ssi.effects.switchback.spillover.apart import Apart
from dml4ssi.effects.switchback.spillover.linked import LinkedZones
from dml4ssi.effects.switchback.spillover.neighborhoods import neighborhoods
from dml4ssi.errors import InputError
from dml4ssi.log import Log
from dml4ssi.read.table import Reading
from dml4ssi.remarks import Remark

EVEN_SPLIT = 0.45, 0.55
ONE_ZONE = Remark("zone_map", "The log has one market, so it can show no spillover to others.")


@dataclass(frozen=True)
class Layout:
    notes: Sequence[Remark] = ()
    zones: LinkedZones | None = None  # None without a map, and where one coin serves all
    open_reach: bool = False  # it is to be chosen from the log
    apart: Apart | None = None  # where there are pools whose coins can test it


def _is_word(neighbors: Any, word: str) -> bool:
    return isinstance(neighbors, str) and neighbors == word


def are_linked(neighbors: Any) -> bool:
    return neighbors is not None and not _is_word(neighbors, NONE)


def require_zone_keywords(market: str | None, neighbors: Any, reach: object) -> None:
    if are_linked(neighbors) and market is None:
        raise InputError("neighbors needs the column that holds the zones, in market (--market).")
    if reach is not None and not are_linked(neighbors):
        raise InputError("reach needs a map of the zones, in neighbors (--neighbors).")


def lay_out_zones(
    experiment: Experiment,
    head: Log,
    reading: Reading,
    *,
    neighbors: Any,
    reach: object,
    history: bool,
    shared_shocks: bool | None,
) -> Layout:
    """Linked zones, or else markets whose being apart is to be tested."""
    if not are_linked(neighbors):
        return _separate(experiment, head.markets, stated=neighbors is not None, history=history)
    zone_map = read_zone_map(neighbors, head.markets, reading)
    stated = None if reach is None else zone_map.parse_reach(reach)
    if stated is None and _is_word(neighbors, ALL):
        stated = WHOLE_POOL
    if len(head.markets) == 1:
        return Layout([ONE_ZONE])
    coins = find_coins(experiment, len(head.markets))
    if isinstance(coins, Unfit):
        raise InputError(f"Spillover cannot be estimated, since {coins.cause}. {coins.remedy}")
    notes = [*zone_map.notes, *_shared_coins_note(coins)]
    if len(coins) == 1:
        return Layout(notes)
    reaches = [*zone_map.candidate_reaches(), WHOLE_POOL, stated or OWN_ZONE]
    zones = LinkedZones(
        zone_map=zone_map,
        coins=coins,
        neighborhoods=neighborhoods(zone_map, coins.of_zone, reaches, kept=stated),
        reach=stated or OWN_ZONE,
        history=history,
        shared_shocks=shared_shocks is None or shared_shocks,
    )
    return Layout(
        notes=[*notes, *_uneven_split_note(coins)],
        zones=zones,
        open_reach=stated is None and len(zones.neighborhoods) > 1,
        apart=_apart(zone_map, coins, history=history, stated=True),
    )


def _separate(
    experiment: Experiment, markets: Sequence[str], *, stated: bool, history: bool
) -> Layout:
    if len(markets) < 2:
        return Layout()
    coins = find_coins(experiment, len(markets))
    if isinstance(coins, Unfit):
        return Layout([] if stated else [untested_apart(coins.cause)])
    apart = _apart(ZoneMap.each_alone(markets), coins, history=history, stated=stated)
    return Layout(_shared_coins_note(coins), apart=apart)


def _apart(zone_map: ZoneMap, coins: Coins, *, history: bool, stated: bool) -> Apart | None:
    """None if every coin already reaches every zone."""
    pools = neighborhoods(zone_map, coins.of_zone, [WHOLE_POOL]).values()
    if max(pool.size for pool in pools) == len(coins):
        return None
    everywhere = neighborhoods(ZoneMap.one_pool(zone_map.zones), coins.of_zone, [WHOLE_POOL])
    return Apart(coins, [*pools, everywhere[WHOLE_POOL]], history, stated)


def _shared_coins_note(coins: Coins) -> list[Remark]:
    zones = len(coins.of_zone)
    if not coins.are_shared:
        return []
    text = (
        f"The {zones:,} markets share {len(coins):,} coins: within a group the arms always agree."
    )
    if len(coins) == 1:
        text = "All the markets share one coin, so the estimate holds any spillover between them."
    return [Remark("shared_coins", text)]


def _uneven_split_note(coins: Coins) -> list[Remark]:
    """At an even split, the zones' interactions in pairs cancel in the estimate."""
    treated, control = coins.chances
    if EVEN_SPLIT[0] <= treated <= EVEN_SPLIT[1] and EVEN_SPLIT[0] <= control <= EVEN_SPLIT[1]:
        return []
    text = (
        f"With {treated:.0%} of the blocks treated and {control:.0%} controls, the estimate "
        "assumes that the zones' spillovers add up. If supply runs short only once most zones are "
        "treated, it misses part of that. An even split needs less of this assumption."
    )
    return [Remark("spillover_additive", text)]
