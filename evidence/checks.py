"""How often each check fires: on a log built to break it, and on a healthy twin of that log.

To add a row, add a `Case` to `cases`. Worlds of one name and length share their trials.
"""

import zlib
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import polars as pl
from sklearn.tree import DecisionTreeRegressor

import dml4ssi as ssi
from dml4ssi.effects.long_run import effect as long_run
from dml4ssi.log import only
from evidence import exports, maturing, rides
from evidence.designs import sessions
from evidence.false_alarms import exported, panel, slow_stocks
from evidence.tables import firing, markdown, publish, trials_of
from evidence.users import Riders
from evidence.worlds import YD, changed, hidden_state, shocked, tangled, zoned

TRIALS = 200
FOLDS = 2  # which halves the time of an A/B test's analysis


class Log(NamedTuple):
    description: str
    world: ssi.World
    estimator: object = "dml"  # or a function of the log


class Case(NamedTuple):
    check: str
    rows: int
    broken: Log | None  # None for a further healthy log
    healthy: Log


def _units(name, edit=None, **arguments):
    """A small A/B test with no effect, then broken."""

    def draw(n, rng):
        x, h, noise = rng.normal(size=(3, n))
        return pl.DataFrame({"x": x, "h": h, "d": rng.random(n) < 0.5, "y": x / 4 + noise})

    world = ssi.World(name, draw, 0.0, "direct", {**YD, "state": "h", "covariates": "x"})
    return changed(world, name, edit, **arguments)


def _assigned(rule):
    return lambda log, rng: log.with_columns(d=rule(log, rng.logistic(size=log.height)))


def _outliers(log, rng):
    return log.with_columns(pl.col("y") + 40 * (np.arange(log.height) % (log.height // 2) == 9))


def _trend(log, _):
    return log.with_columns(pl.col("h") + np.linspace(0, 2, log.height))


def _with_users(log, rng):
    return log.with_columns(user=np.char.mod("u%d", rng.integers(log.height // 4, size=log.height)))


def _by_user(log, rng):
    user = rng.integers(log.height // 4, size=log.height)
    return log.with_columns(user=np.char.mod("u%d", user), d=(rng.random(log.height) < 0.5)[user])


def _by_number(log, rng):
    return _by_user(log, rng).with_columns(pl.col("user").str.slice(1).cast(int))


def _measured_later(log, _):
    return log.with_columns(pl.col("x") + pl.col("d") / 2)


def _rounded(log, _):
    return log.with_columns(pl.col("y").round())


def _with_new_coins(log, rng):
    """For a world whose effect is about 1: the same outcomes, under arms that nothing drives."""
    d = rng.random(log.height) < 0.5
    return log.with_columns(y=pl.col("y") - pl.col("d") + d, d=d)


def _ab_tests():
    def broken(description, edit=None, **arguments):
        return Log(description, _units(description, edit, **arguments))

    stated = Log("fair coins, stated", _units("stated", propensity=0.5))
    learned = Log("fair coins, learned", _units("learned"))
    decided = _assigned(lambda log, noise: 4 * log["x"] > noise)
    rare = _assigned(lambda _, noise: noise > 4.6)
    past = _assigned(lambda log, noise: log["y"].shift(fill_value=0) > noise)
    rollout = _assigned(lambda log, noise: noise > 1.5 * (np.arange(log.height) < log.height / 2))
    known = {"propensity": 0.5}
    tree = {"outcome_learner": DecisionTreeRegressor(), **known}
    faults = [
        ("overlap", broken("treatment nearly decided by a covariate", decided), learned),
        ("nuisance_fit", broken("an unpruned tree as the outcome model", **tree), stated),
        ("sample_size", broken("1% treated", rare, propensity=0.01), stated),
        ("drift", broken("a state that rises by two standard deviations", _trend, **known), stated),
        ("dominant_rows", broken("two outcomes 40 deviations out", _outliers, **known), stated),
        ("past_dependence", broken("treatment follows the previous outcome", past), learned),
        ("assignment", broken("half treated where 0.6 is stated", propensity=0.6), stated),
        ("share_drift", broken("a rollout from 18% to 50%", rollout), learned),
        ("covariate_balance", broken("measured after treatment", _measured_later, **known), stated),
    ]
    users = {"covariates": ["x", "user"]}
    median = {"metric": "quantile", "quantile": 0.5, **known}
    faults += [
        (
            "grouped_assignment",
            broken("one coin for each user's four rows", _by_user, **users, **known),
            Log("a coin for each row", _units("named", _with_users, **users, **known)),
        ),
        (
            "grouped_assignment",
            broken("the same, with numbers for names and no propensity", _by_number, **users),
            learned,
        ),
        (
            "ties",
            broken("the median of whole numbers", _rounded, **median),
            Log("not rounded", _units("median", **median)),
        ),
    ]
    return [Case(check, 1000, fault, twin) for check, fault, twin in faults]


def _dependence_and_confounding():
    visits, paper = partial(ssi.world, "visits", memory=5), partial(ssi.world, "paper-direct")

    def state_alone(world):
        return changed(world, f"{world.name} alone", covariates="x1")

    def randomised(world):
        return Log("fair coins, learned", changed(world, f"{world.name} coins", _with_new_coins))

    users = Log("500 users", visits(users=500))
    return [
        Case("units", 2000, Log("12 stores", visits(users=12)), users),
        Case(
            "rows_by_arm",
            2000,
            Log("500 users, who come twice as often if treated", visits(users=500, extra_visits=1)),
            users._replace(description="as often"),
        ),
        Case(
            "rows_by_arm",
            1400,
            Log("a panel in which 30% of the treated lose a day", panel(lost=(0.3, 0))),
            Log("a balanced panel", panel()),
        ),
        Case(
            "memory",
            100,
            Log("autocorrelation 0.99", state_alone(paper(autocorrelation=0.99))),
            Log("autocorrelation 0.3", state_alone(paper(autocorrelation=0.3))),
        ),
        Case(
            "hard_confounding",
            2000,
            Log("confounding by kinks and jumps in pairs of features", tangled()),
            randomised(tangled()),
        ),
        Case(
            "rare_levels",
            2000,
            Log("a confounder with 1,000 levels", zoned(1000)),
            Log("with 20 levels", zoned(20)),
        ),
    ]


def _alternating(block):
    """Arms in turn, in blocks of so many minutes, with no effect."""

    def draw(n, rng):
        minute = np.sort(rng.uniform(0, 5 * 1440, n))
        at = np.datetime64("2026-01-05", "us") + (minute * 6e7).astype(np.int64)
        d = at.astype("datetime64[m]").astype(np.int64) // block % 2
        return pl.DataFrame({"at": at, "d": d, "y": rng.normal(size=n)})

    arguments = {**YD, "time": "at", "design": ssi.Alternating(f"{block}m"), "carryover": 0}
    return ssi.World(f"alternating {block}", draw, 0.0, "global", arguments)


def _switchbacks():
    paper = ssi.world("paper-switchback")
    blocks = Log("60 blocks", shocked(10))
    orders = partial(ssi.world, "marketplace", markets=1, days=5)
    bare = {"state": None, "covariates": None, "history": False}
    unended = changed(sessions(), "no end", end=None)
    return [
        Case("blocks", 600, Log("15 blocks", shocked(40, covariates=None)), blocks),
        Case(
            "covariate_balance",
            600,
            Log(
                "a switchback's, moved by treatment", changed(shocked(10), "moved", _measured_later)
            ),
            blocks._replace(description="not moved"),
        ),
        Case(
            "carryover",
            600,
            Log(
                "a carryover of 5 stated as 1",
                changed(paper, "short", carryover=1),
            ),
            blocks._replace(description="stated as 5"),
        ),
        Case(
            "anticipation",
            4000,
            Log("sessions that run across switches, without `end`", unended),
            Log("orders, settled at once", changed(orders(), "settled", covariates=None)),
        ),
        Case(
            "anticipation",
            800,
            Log("slow stocks, with a clock that is 40 minutes off", slow_stocks(early=1)),
            Log("slow stocks", slow_stocks()),
        ),
        Case(
            "rows_by_arm",
            4000,
            Log(
                "30% more orders in treated blocks",
                changed(orders(extra_orders=0.3), "orders", metric="mean", **bare),
            ),
            Log("as many", changed(orders(), "settled", covariates=None)),
        ),
        Case(
            "daily_cycle",
            600,
            Log("arms that alternate each hour", _alternating(60)),
            Log("each 96 minutes", _alternating(96)),
        ),
    ]


def _ring(zones, steps, reach=None):
    """Zones in a circle, whose hourly coins each add 0.4 to every zone within so many steps."""
    hours = 100

    def draw(n, rng):
        minute, zone = np.sort(rng.uniform(0, 60 * hours, n)), rng.integers(zones, size=n)
        coins, hour = rng.integers(2, size=(zones, hours)), (minute // 60).astype(int)
        felt = sum(np.roll(coins, step, axis=0) for step in range(-steps, steps + 1))
        at = np.datetime64("2026-01-05", "us") + (minute * 6e7).astype(np.int64)
        y = 0.4 * felt[zone, hour] + rng.normal(size=n)
        return pl.DataFrame({"at": at, "zone": zone, "d": coins[zone, hour], "y": y})

    arguments = {**YD, "time": "at", "market": "zone", "design": ssi.Switchback("1h")}
    arguments["carryover"] = 0
    if reach is not None:
        arguments |= {"neighbors": {z: [(z + 1) % zones] for z in range(zones)}, "reach": reach}
    return ssi.World(f"ring {zones} {steps}", draw, 0.4 * (2 * steps + 1), "global", arguments)


def _zones():
    return [
        Case(
            "linked_markets",
            2000,
            Log("5 zones that all affect each other, with no map", _ring(5, steps=2)),
            Log("5 that are apart", _ring(5, steps=0)),
        ),
        Case(
            "reach",
            4000,
            Log("a reach of 2 steps stated as 1", _ring(12, steps=2, reach=1)),
            Log("stated as 2", _ring(12, steps=2, reach=2)),
        ),
        Case(
            "unknown_coins",
            1500,
            Log("zones that spill in hours with no row", _ring(12, steps=1, reach=1)),
            Log("that do not spill", _ring(12, steps=0, reach=1)),
        ),
    ]


@dataclass(frozen=True)
class _Pieces:
    """The pieces that a cluster's workers would hold, in this process."""

    values: list

    def derive(self, step):
        return _Pieces(self.collect(step))

    def collect(self, summary):
        return [summary(value) for value in self.values]

    def first(self, summary):
        return summary(self.values[0])

    def leading(self, count):
        return _Pieces(self.values[:count])


def _in_pieces(world, count):
    """The long-run effect, solved as a cluster would solve a log of so many pieces."""

    def cut(parts, _):
        log = replace(only(parts), ranks=only(parts).rank)
        return _Pieces([log.take(rows) for rows in np.array_split(log.rank, count)])

    def estimator(log):
        with mock.patch.object(long_run, "in_pieces", cut):
            return ssi.long_run_effect(log, **world.arguments, folds=FOLDS)

    return Log(f"{count} pieces", replace(world, name=f"{world.name} in {count}"), estimator)


def _timed(log, rng, rate):
    gaps = rng.exponential(3e8 / rate(log["available"].to_numpy()))
    return log.with_columns(at=pl.Series(gaps.cumsum() - gaps).cast(pl.Datetime("us")))


def _surge(log, _):
    return log.with_columns(surge=pl.col("available") + 3 * pl.col("d").shift(fill_value=0))


def _rain(log, rng):
    timed = _timed(log, rng, lambda available: np.full(len(available), 10))
    return timed.with_columns(rain=rng.normal(size=log.height))


def _delayed(log, _):
    """Each treated rider holds up the trips of the five before by eight minutes."""
    later_treated = sum(pl.col("d").shift(-k, fill_value=0) for k in range(1, 6))
    return log.with_columns(pl.col("dropped_off") + pl.duration(minutes=8 * later_treated))


def _riders(name, **habits):
    arguments = {**ssi.world("fleet").arguments, "unit": "rider"}
    return ssi.World(name, Riders(**habits).requests, 0.0, "long-run", arguments)


def _long_run():
    def rental(**parameters):
        world = ssi.world("rental", **parameters)
        return changed(world, world.name, covariates=None)

    plain = changed(rental(), "timed", _rain, time="at", exogenous="rain")
    drawn_in = partial(_timed, rate=lambda available: 1 + available**2 / 10)
    fleet = ssi.world("fleet", **rides.FLAT)
    ends = rides.from_ends(fleet)
    few_cars = rides.from_ends(ssi.world("fleet", cars=10, **rides.FLAT))
    by_status = Log("minute stamps, sorted by status, with `end`", exported(ends, "booked"))
    with_state = Log("the same with `state`", exported(fleet, "booked"))
    faults = [
        (
            "state_overlap",
            Log("a launch that would empty the market", rental(listings=100, boost=30)),
            Log("a mild one", plain),
        ),
        (
            "state_sufficient",
            Log("a noisy count of the listings", changed(hidden_state(), "noisy", covariates=None)),
            Log("the true count", plain),
        ),
        (
            "arrivals",
            Log(
                "guests come sooner if more is free",
                changed(rental(), "drawn", drawn_in, time="at"),
            ),
            Log("at a steady rate", plain),
        ),
        (
            "exogenous",
            Log(
                "a price that treatment moves",
                changed(rental(), "surge", _surge, exogenous="surge"),
            ),
            Log("the rain", plain),
        ),
        (
            "fixed_ends",
            Log("trips that later treatments delay", changed(few_cars, "delayed", _delayed)),
            by_status,
        ),
        ("arrivals", None, by_status),
        ("past_dependence", None, by_status),
        ("state_sufficient", None, by_status),
        ("state_sufficient", None, with_state),
        (
            "returning_units",
            Log("riders who ask again at once", _riders("again", again=0.5, sated=True)),
            Log("riders who return at random", _riders("riders")),
        ),
        ("long_pieces", _in_pieces(rental(), 6), _in_pieces(rental(), 2)),
    ]
    return [Case(check, 2500, fault, twin) for check, fault, twin in faults]


def _exports():
    def exported_log(description, draw, **arguments):
        arguments = {**YD, "time": "at", "propensity": 0.5, **arguments}
        world = ssi.World(description, lambda n, rng: draw(rng).head(n), 0.0, "direct", arguments)
        return Log(description, world)

    buyers, anonymous = exports.few_buyers, partial(exports.users, anonymous=0.15)
    return [
        Case(
            "maturity",
            4000,
            Log("conversions that take a week, seen on day 4", maturing.sooner()),
            Log("a daily cycle, a trend, and a low weekend at the end", maturing.cycling()),
        ),
        Case(
            "cap",
            15_000,
            exported_log("1% buy, and the cap is at 0.995", buyers, cap=0.995),
            exported_log("at 0.99 among buyers", buyers, cap=0.99, cap_nonzero=True),
        ),
        Case(
            "dominant_unit",
            2000,
            exported_log("a placeholder id in 15% of rows", anonymous, unit="user"),
            exported_log("users of unequal activity", exports.users, unit="user"),
        ),
    ]


def cases():
    return [
        *_ab_tests(),
        *_dependence_and_confounding(),
        *_exports(),
        *_switchbacks(),
        *_zones(),
        *_long_run(),
    ]


def options(log):
    return {} if log.world.effect == "global" else {"folds": FOLDS}


def _cells(case, log, trials):
    if log is None:
        return ["", ""]
    arguments = sorted(map(str, log.world.arguments.items()))
    name = f"check {log.world.name} {zlib.crc32(str(arguments).encode())}"
    results = trials_of(name, log.world, {"dml": log.estimator}, case.rows, trials, **options(log))
    refused = results["error"].count()
    return [log.description, firing(results, case.check) + f" ({refused} refused)" * (refused > 0)]


def checks(trials=TRIALS):
    rows = [
        [
            f"`{case.check}`",
            f"{case.rows:,}",
            *_cells(case, case.broken, trials),
            *_cells(case, case.healthy, trials),
        ]
        for case in sorted(cases(), key=lambda case: case.check)
    ]
    header = ["check", "rows", "broken log", "fired, %", "healthy log", "fired, %"]
    publish("coverage.md", "checks", markdown(header, rows))
