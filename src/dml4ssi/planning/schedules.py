"""Drawing a switchback's schedule."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Unpack

import numpy as np
import polars as pl

from dml4ssi.arrays import Ints
from dml4ssi.design.boundaries import MOST_BLOCKS
from dml4ssi.design.spans import Span, parse_span
from dml4ssi.design.strata import permuted_blocks, require_stratum_size
from dml4ssi.design.switchback import ACROSS_MARKETS, blocks_in
from dml4ssi.design.timetable import COINS_VERSION, FORMAT_VERSION, parse_instant
from dml4ssi.design.zones.inventory import zones_of
from dml4ssi.design.zones.reading import read_zone_map
from dml4ssi.effects.switchback.spillover.layout import are_linked
from dml4ssi.errors import InputError
from dml4ssi.keywords.designs import SCHEDULE, ScheduleKeywords
from dml4ssi.keywords.signature import takes
from dml4ssi.keywords.types import Length, ScheduleKind
from dml4ssi.log import CONTROL, TREATED
from dml4ssi.log.roles import names
from dml4ssi.planning.groups import Groups, groups_of, parse_groups
from dml4ssi.read.table import Reading


@takes(SCHEDULE)
def schedule(**keywords: Unpack[ScheduleKeywords]) -> pl.DataFrame:
    """Draw a switchback's schedule, which `Switchback(schedule=...)` reads back.

    Args:

    Returns:
        A Polars frame with a row for each block: its `start`, its `end`, its `arm` and, with
        markets, its `market`. Further columns record how the arms were drawn, such as the `group`
        whose coin a market takes.

    Example:
        >>> import dml4ssi as ssi
        >>> blocks = ssi.schedule(block="2h", duration="7d", start="2026-03-02", balance="1d")
        >>> blocks.height, blocks["arm"].sum()
        (84, 42)
        >>> street = {"a": ["b"], "b": ["c"], "c": ["d"]}
        >>> blocks = ssi.schedule(block=10, duration=80, neighbors=street, groups=2)
        >>> blocks.select("market", "group").unique(maintain_order=True).rows()
        [('a', '1'), ('b', '1'), ('c', '2'), ('d', '2')]

    References:
        The optimal design is that of Bojinov, Simchi-Levi and Zhao (2020), "Design and Analysis of
        Switchback Experiments".
    """
    balance, flip, probability = keywords["balance"], keywords["flip"], keywords["probability"]
    kind = _kind(keywords["kind"], balance, flip, probability)
    block = parse_span("block", keywords["block"], positive=True)
    duration = parse_span("duration", keywords["duration"], positive=True)
    markets, groups = _markets_and_groups(keywords)
    labels = markets or ("",)
    coin = np.arange(len(labels)) if groups is None else groups.coin
    coins = int(coin.max()) + 1
    if balance == ACROSS_MARKETS and groups is not None:
        raise InputError(
            'balance="markets" does not go with groups, since the analysis could not read it. '
            'Balance along time instead, as with balance="1d".'
        )
    if are_linked(keywords["neighbors"]) and coins > 1:
        require_independent_coins(balance == ACROSS_MARKETS, kind == "alternating")
    edges = _edges(block, duration, kind, len(labels))
    blocks = len(edges) - 1
    restrictions = restrictions_of(block, balance, flip)
    if balance not in (None, ACROSS_MARKETS) and blocks % blocks_in("balance", balance, block):
        raise InputError(
            f"duration must be a whole number of stretches of {restrictions['balance']}."
        )
    rng = np.random.default_rng(keywords["seed"])
    shape = coins, blocks
    arm = draw_arms(rng, shape, block, probability, restrictions, alternating=kind == "alternating")
    boundaries = pl.Series(edges)
    if block.clock:
        boundaries = _as_times(boundaries, keywords["start"], keywords["time_zone"])
    elif keywords["start"] is not None:
        raise InputError("A schedule in rows begins at row 0: leave start out.")
    table = as_table(labels, boundaries, arm[coin], probability, restrictions)
    if groups is not None:
        table.insert_column(1, pl.Series("group", groups.names)[np.arange(table.height) // blocks])
    return table if markets else table.drop("market")


def _markets_and_groups(keywords: ScheduleKeywords) -> tuple[tuple[str, ...], Groups | None]:
    """The markets that are named, or else those that the map or the groups list."""
    neighbors, reading = keywords["neighbors"], Reading()
    asked = None if keywords["groups"] is None else parse_groups(keywords["groups"], reading)
    markets = names("markets", keywords["markets"])
    if len(set(markets)) < len(markets):
        raise InputError("markets names the same market twice. Name each once.")
    if not markets and neighbors is not None:
        markets = zones_of(neighbors, reading)
    if not markets and isinstance(asked, Groups):
        markets = asked.zones
    if not markets and (neighbors is not None or asked is not None):
        raise InputError(
            "The schedule needs the zones' names. List them in markets (--markets), or give a map "
            "of them in neighbors (--neighbors)."
        )
    zone_map = None if neighbors is None else read_zone_map(neighbors, sorted(markets), reading)
    return markets, None if asked is None else groups_of(asked, markets, zone_map)


def require_independent_coins(across_markets: bool, alternating: bool) -> None:
    """Refuse a design whose analysis could not tell one zone's coin from its neighbour's."""
    if across_markets or alternating:
        design = 'balance="markets"' if across_markets else "Alternation"
        raise InputError(
            f"{design} ties each zone's arm to the others', so the analysis could not allow for "
            'spillover between neighbors. Balance along time instead, as with balance="1d".'
        )


def _kind(
    kind: ScheduleKind, balance: Length | None, flip: Length | None, probability: float
) -> ScheduleKind:
    """`flip` implies alternation."""
    kind = "alternating" if flip is not None and kind == "coins" else kind
    if (balance is not None and kind != "coins") or (flip is not None and kind == "optimal"):
        raise InputError('balance goes with kind="coins", and flip with kind="alternating".')
    if kind != "coins" and probability != 0.5:
        raise InputError(f"The {kind} design uses fair coins: leave probability at 0.5.")
    return kind


def _as_times(elapsed: pl.Series, start: str | datetime | None, time_zone: str | None) -> pl.Series:
    if start is None:
        raise InputError('A schedule in clock time needs start, such as "2026-03-02 00:00".')
    origin = parse_instant("start", start, Reading(time_zone=time_zone))
    times = (elapsed + int(origin.values[0])).cast(pl.Datetime("us"))
    if origin.offset is None:
        return times
    return times.dt.replace_time_zone("UTC").dt.convert_time_zone(time_zone or "UTC")


def restrictions_of(block: Span, balance: Length | None, flip: Length | None) -> dict[str, str]:
    """Whichever is given, as a schedule records it."""
    if balance == ACROSS_MARKETS:
        return {"balance": ACROSS_MARKETS}
    restrictions = {}
    for option, length in (("balance", balance), ("flip", flip)):
        if length is not None:
            size = blocks_in(option, length, block) * block.size
            restrictions[option] = str(Span(size, block.clock))
    return restrictions


def draw_arms(
    rng: np.random.Generator,
    shape: tuple[int, int],
    block: Span,
    probability: float,
    restrictions: Mapping[str, str],
    alternating: bool = False,
) -> Ints:
    """Arms of shape (markets, blocks): by coins, in permuted blocks, or in alternation.

    Independent coins are permuted blocks whose strata have one block each.
    """
    markets, blocks = shape
    balance, flip = restrictions.get("balance"), restrictions.get("flip")
    rarest = min(probability, 1 - probability)
    shares = {TREATED: probability, CONTROL: 1 - probability}
    if balance == ACROSS_MARKETS:
        require_stratum_size(markets, rarest, across=True)
        arm = permuted_blocks(rng, (blocks, markets), shares).T
    else:
        stratum_size = 1
        if balance is not None:
            stratum_size = blocks_in("balance", balance, block)
            require_stratum_size(stratum_size, rarest)
        strata = math.ceil(blocks / stratum_size)
        arm = permuted_blocks(rng, (markets, strata, stratum_size), shares)
        arm = arm.reshape(markets, -1)[:, :blocks]
    if not alternating and flip is None:
        return arm

    # Only each market's first arm is kept. Each period starts with the other arm than the last did.
    period_size = blocks if flip is None else blocks_in("flip", flip, block)
    period, index_in_period = np.divmod(np.arange(blocks), period_size)
    return np.asarray((arm[:, :1] + period + index_in_period) % 2, np.int8)


def as_table(
    markets: Sequence[str],
    edges: pl.Series,
    arm: Ints,
    probability: float,
    restrictions: Mapping[str, str],
) -> pl.DataFrame:
    """The schedule: a row for each block of each market, and how the arms were drawn."""
    market, index = np.indices(arm.shape).reshape(2, -1)
    blocks = {"start": edges[index], "end": edges[index + 1], "arm": arm.ravel()}
    version = FORMAT_VERSION if restrictions else COINS_VERSION
    recorded = {"probability": probability, **restrictions, "format_version": version}
    table = pl.DataFrame({"market": pl.Series(markets)[market], **blocks})
    return table.with_columns(**{name: pl.lit(value) for name, value in recorded.items()})


def _edges(length: Span, total: Span, kind: ScheduleKind, markets: int) -> Ints:
    """The blocks' boundaries, from 0 to `total`.

    The optimal design of Bojinov, Simchi-Levi and Zhao joins the first two blocks, and the last
    two.
    """
    count, rest = divmod(total.size, length.size)
    fewest = 4 if kind == "optimal" else 2
    if total.clock != length.clock or rest or not fewest <= count <= MOST_BLOCKS // markets:
        raise InputError(
            f"duration ({total}) must be a whole number of blocks ({length}) in the same unit: "
            f"at least {fewest}, and at most {MOST_BLOCKS:,} over all markets."
        )
    edges = np.arange(count + 1) * length.size
    return np.delete(edges, [1, count - 1]) if kind == "optimal" else edges
