"""Simulated worlds with known true effects."""

import hashlib
import tracemalloc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dml4ssi.design.switchback import Switchback
from dml4ssi.effects import COMMANDS
from dml4ssi.errors import InputError, require_between, require_choice, require_whole
from dml4ssi.memory import require_memory
from dml4ssi.simulate import chains, processes, rides, visits, zone_arms, zones

LONG_LOG = 500_000  # rows, from which a log's memory is estimated before it is drawn
PROBE_ROWS = 10_000
UNTRACED_FACTOR = 1.4  # for Polars, whose memory tracemalloc cannot see


@dataclass(frozen=True, repr=False)
class World:
    """A way to draw logs, the true effect in them, and how to analyse them.

    Args:
        name: Tells worlds apart in tables and checkpoints.
        draw: `draw(n, rng)` gives a log of n rows from a NumPy Generator.
        truth: The true effect.
        effect: Which function estimates it: "direct", "global" or "long-run".
        arguments: That function's keywords, such as `outcome` and `treatment`.

    Example:
        >>> import dml4ssi as ssi
        >>> def draw(n, rng):
        ...     d = rng.integers(2, size=n)
        ...     return {"d": d, "y": 2 * d + rng.normal(size=n)}
        >>> ssi.World("coins", draw, truth=2, arguments={"outcome": "y", "treatment": "d"})
        <World 'coins', whose true direct effect is 2>

    References:
        docs/studies.md shows how to study estimators on it.
    """

    name: str
    draw: Callable[[int, np.random.Generator], Any]
    truth: float
    effect: str = "direct"
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("effect", self.effect, COMMANDS)

    def __repr__(self) -> str:
        return f"<World {self.name!r}, whose true {self.effect} effect is {self.truth:.6g}>"

    def simulate(self, n: int, seed: int = 0) -> Any:
        """One log of n rows, in Polars from a built-in world. The same seed gives the same log."""
        require_whole("n", n, 1)
        require_whole("seed", seed, 0)
        require_log_fits(self, n)
        return self.draw(n, np.random.default_rng(seed))


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class ZonesWorld(World):
    """A world with a map."""

    pairs: pl.DataFrame  # the zones that touch
    centres: pl.DataFrame  # each zone's coordinates, in km
    truth_error: float  # the Monte Carlo error of `truth`
    rows: int  # to expect in the days or the schedule that were given, or else in a week


def require_log_fits(world: World, n: int) -> None:
    """Refuse a long log that would not fit in memory, by extrapolating from two short ones."""
    if n < LONG_LOG or tracemalloc.is_tracing():
        return
    peaks = []
    for size in (PROBE_ROWS, 2 * PROBE_ROWS):
        tracemalloc.start()
        try:
            log = world.draw(size, np.random.default_rng(0))
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        if isinstance(log, pl.DataFrame) and log.height >= n / 2:
            return  # its days set its length, so this was the whole log
    shorter_peak, longer_peak = peaks
    growth = max(longer_peak - shorter_peak, longer_peak / 4)
    bytes_per_row = UNTRACED_FACTOR * growth / PROBE_ROWS
    require_memory(f"Simulating {n:,} rows", bytes_per_row * n, "Ask for fewer in n (--n).")


class _Definition(NamedTuple):
    """A `World`, but for its name."""

    draw: Callable[[int, np.random.Generator], Any]
    truth: float
    effect: str
    arguments: dict[str, Any]


def _paper_direct(autocorrelation: float = 0.75) -> _Definition:
    require_between("autocorrelation", autocorrelation, -1, 1)
    covariates = [f"x{i}" for i in range(1, 11)]
    arguments = {"outcome": "y", "treatment": "d", "state": ["h"], "covariates": covariates}
    draw = partial(processes.paper_direct, autocorrelation)
    return _Definition(draw, truth=4.0, effect="direct", arguments=arguments)


def _paper_switchback() -> _Definition:
    truth = 2 + float(processes.paper_spillover(1, 1) - processes.paper_spillover(0, 0))
    arguments = {
        "outcome": "y",
        "treatment": "d",
        "covariates": ["x"],
        "design": Switchback(10, random_start=True),
        "carryover": 5,
    }
    return _Definition(processes.paper_switchback, truth, "global", arguments)


def _finite(
    chain: chains.Chain,
    effect: str = "long-run",
    follows_state: bool = False,
    block: int = 200,
    carryover: int = 50,
) -> _Definition:
    """A world whose state is a finite Markov chain, so that its true effect is exact."""
    states = len(chain.following)
    propensity = np.linspace(0.1, 0.9, states) if follows_state else np.full(states, 0.5)
    arguments: dict[str, Any] = {"outcome": chain.outcome, "treatment": "d"}
    arguments |= {"state": list(chain.columns), "covariates": ["keen"]}
    if effect == "global":
        require_whole("block", block, 1)
        if follows_state:
            raise InputError("A switchback's coins cannot follow the state.")
        arguments |= {"design": Switchback(block), "carryover": carryover}
    elif not follows_state:
        arguments["propensity"] = 0.5
    truth = chain.direct_effect(propensity) if effect == "direct" else chain.launch_effect()
    draw = partial(chain.draw, propensity, block if effect == "global" else 1)
    return _Definition(draw, truth, effect, arguments)


def _rental(listings: int = 20, boost: float = 1.5, **design: Any) -> _Definition:
    require_whole("listings", listings, 1)
    require_between("boost", boost, 0, np.inf)
    return _finite(chains.rental(listings, boost), **design)


def _queue(capacity: int = 20, boost: float = 1.4, **design: Any) -> _Definition:
    require_whole("capacity", capacity, 1)
    require_between("boost", boost, 0, np.inf)
    return _finite(chains.queue(capacity, boost), **design)


def _recommender(boost: float = 3.0, **design: Any) -> _Definition:
    require_between("boost", boost, 0, np.inf)
    return _finite(chains.recommender(boost), **design)


def _marketplace(**parameters: Any) -> _Definition:
    marketplace = processes.Marketplace(**parameters)
    for name in ("markets", "days", "block"):
        require_whole(name, getattr(marketplace, name), 1)
    require_between("persistence", marketplace.persistence, 0, 1)
    require_between("extra_orders", marketplace.extra_orders, -1e-12, np.inf)
    arguments = {
        "outcome": "minutes",
        "treatment": "arm",
        "time": "at",
        "market": "city",
        "state": ["busy"],
        "covariates": ["km"],
        "design": Switchback(f"{marketplace.block}m"),
        "carryover": "20m",
    }
    if marketplace.extra_orders:
        arguments["metric"] = "ratio"
    return _Definition(marketplace.draw, marketplace.truth, "global", arguments)


def _rides(
    kind: type[rides.Rides],
    columns: Mapping[str, Any],
    effect: str = "long-run",
    block: int | None = None,
    carryover: int = 20,
    **parameters: Any,
) -> _Definition:
    market = kind(**parameters)
    require_choice("effect", effect, ("long-run", "global"))
    require_whole("cars", market.cars, 1)
    require_between("boost", market.boost, 0, np.inf)
    for name in ("cycle", "weekend", "weather", "trend"):
        require_between(name, getattr(market, name), -1, 1)
    arguments = {**columns, "treatment": "d", "time": "at"}
    if effect == "global":
        require_whole("carryover", carryover, 0)
        arguments["carryover"] = f"{carryover}m"
        block = 60 if block is None else block
    if block is None:
        arguments["propensity"] = 0.5
    else:
        require_whole("block", block, 1)
        arguments["design"] = Switchback(f"{block}m")
    truth = rides.launch_effect(market, columns["outcome"])
    return _Definition(partial(market.draw, block), truth, effect, arguments)


def _visits(**parameters: Any) -> _Definition:
    shop = visits.Visits(**parameters)
    require_whole("users", shop.users, 1)
    require_between("memory", shop.memory, 0, np.inf)
    for name in ("skew", "variety", "extra_visits"):
        require_between(name, getattr(shop, name), -1e-12, 10)
    arguments = {
        "outcome": "price",
        "treatment": "d",
        "time": "at",
        "unit": "user",
        "state": "busy",
        "covariates": "past",
        "propensity": 0.5,
    }
    return _Definition(shop.draw, truth=1.0, effect="direct", arguments=arguments)


def _zones(
    outcome: str = "booked",
    metric: str = "mean",
    block: int = 60,
    carryover: int = 40,
    days: int | None = None,
    groups: int | Mapping[str, Any] | None = None,
    schedule: pl.DataFrame | None = None,
    **parameters: Any,
) -> ZonesWorld:
    market = _shared_cars(**parameters)
    require_choice("outcome", outcome, zones.OUTCOMES)
    require_choice("metric", metric, ("mean", "total"))
    require_whole("block", block, 1)
    require_whole("carryover", carryover, 0)
    if days is not None:
        require_whole("days", days, 1)
    city = market.city
    arms: zone_arms.Arms
    if schedule is None:
        minutes = None if days is None else days * rides.DAY
        arms = zone_arms.Coins(zone_arms.group_of_each_zone(groups, city), block, minutes)
        design = Switchback(f"{block}m")
    elif days is None and groups is None:
        arms, design = zone_arms.scheduled(schedule, city), Switchback(schedule=schedule)
    else:
        raise InputError("A schedule has its own days and groups. Leave those out.")
    pairs, centres = city.pairs_table(), city.centres_table()
    maps = {"adjacent": pairs, "nearest": centres, "all": "all", "none": "none"}
    arguments = {
        "outcome": outcome,
        "treatment": "d",
        "time": "at",
        "market": "zone",
        "neighbors": maps[market.sharing],
        "design": design,
        "carryover": f"{carryover}m",
    }
    scale = 1.0
    if metric == "total":
        arguments["metric"] = metric
        scale = 60 * market.mean_rate  # a total is for an hour
    truth = zones.launch_effects(market)[outcome]
    return ZonesWorld(
        name="zones",
        draw=partial(market.draw, arms),
        truth=scale * truth.effect,
        effect="global",
        arguments=arguments,
        pairs=pairs,
        centres=centres,
        truth_error=scale * truth.error,
        rows=round(market.mean_rate * (arms.minutes or 7 * rides.DAY)),
    )


def _shared_cars(**parameters: Any) -> zones.SharedCars:
    market = zones.SharedCars(**parameters)
    require_whole("zones", market.zones, 3)
    require_choice("sharing", market.sharing, zones.SHARING)
    require_between("requests", market.requests, 0.1, np.inf)
    require_between("cars", market.cars, 0, np.inf)
    require_between("boost", market.boost, 0, 1 / zones.INTENT)
    for name in ("cycle", "weather"):
        require_between(name, getattr(market, name), -1, 1)
    if market.weekend or market.trend:
        raise InputError("The zones' days are all alike. Leave out weekend and trend.")
    return market


WORLDS: dict[str, Callable[..., _Definition | World]] = {
    "paper-direct": _paper_direct,
    "paper-switchback": _paper_switchback,
    "rental": _rental,
    "queue": _queue,
    "recommender": _recommender,
    "marketplace": _marketplace,
    "visits": _visits,
    "fleet": partial(_rides, rides.Fleet, {"outcome": "booked", "state": "idle"}),
    "dispatch": partial(
        _rides, rides.Dispatch, {"outcome": "fare", "end": "dropped_off", "covariates": "km"}
    ),
    "zones": _zones,
}


def world(name: str, **parameters: Any) -> World:
    """A built-in simulated world, whose true effect is known.

    Args:
        name: "paper-direct" and "paper-switchback" are the paper's. "rental", "queue" and
            "recommender" are Markov chains. "marketplace" is a switchback in several cities,
            "visits" an A/B test of returning users, and "fleet" and "dispatch" have cars in clock
            time. In "zones", adjacent zones share cars, and each flips its own coins.
        **parameters: Those of that world, such as `listings` and `boost` for "rental".

    Returns:
        A `World`, whose `simulate(n, seed)` draws a log. That of "zones" also has its map, as
        the tables `pairs` and `centres`.

    Example:
        >>> import dml4ssi as ssi
        >>> rental = ssi.world("rental", listings=20)
        >>> rental
        <World 'rental(listings=20)', whose true long-run effect is 0.0346...>
        >>> rental.simulate(100).height
        100

    References:
        docs/studies.md lists each world's parameters.
    """
    require_choice("world", name, WORLDS)
    try:
        definition = WORLDS[name](**parameters)
    except TypeError as error:
        raise InputError(f"World {name!r} cannot take {parameters}: {error}.") from error
    given = ", ".join(f"{key}={_brief(value)}" for key, value in sorted(parameters.items()))
    name = f"{name}({given})" if given else name
    if isinstance(definition, World):
        return replace(definition, name=name)
    return World(name, **definition._asdict())


def _brief(value: object) -> str:
    """A parameter in a world's name. A digest tells one table or mapping from another."""
    if not isinstance(value, pl.DataFrame | Mapping):
        return repr(value)
    text = value.write_csv() if isinstance(value, pl.DataFrame) else repr(dict(value))
    return f"<{hashlib.sha256(text.encode()).hexdigest()[:8]}>"
