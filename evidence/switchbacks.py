"""Coverage, width and power of switchbacks in clock time."""

from functools import partial

import dml4ssi as ssi
from evidence import designs, peers, worlds
from evidence.limit import generalised_least_squares
from evidence.tables import (
    COVERAGE,
    coverage_cells,
    markdown,
    measure,
    percentage,
    publish,
    publish_coverage,
    trials_of,
    with_error,
)

TRIALS = 1000
FEWER = 500
ORDERS = 20_000
LIMIT = "the limit: generalised least squares"


def markets():
    place = partial(ssi.world, "marketplace")
    cases = {
        "1 market": (place(markets=1), 10_000, FEWER),
        "5 markets": (place(), ORDERS, FEWER),
        "50 markets, 7 days": (place(markets=50, days=7), 50_000, FEWER),
        "ratio, 5 markets, 20% more orders when treated": (place(extra_orders=0.2), ORDERS, FEWER),
        "alternating blocks of 30 rows": (worlds.shocked(alternating=True), 10_000, FEWER),
        "real flights, no effect": (worlds.real_flights(), worlds.departures().height, FEWER),
    }
    publish_coverage("markets", cases)


def beside_peers():
    """All see the same logs as the first two rows of `markets`."""
    rows = []
    for label, parameters, n in (("5 markets", {}, ORDERS), ("1 market", {"markets": 1}, 10_000)):
        world = ssi.world("marketplace", **parameters)
        theirs = {
            "clustered OLS with washover": peers.clustered_ols,
            "with CUPAC on the covariates": partial(peers.cupac, world, peers.SAME),
            "with CUPAC on those and the previous hour": partial(
                peers.cupac, world, peers.SAME + peers.EARLIER
            ),
        }
        found = {} if parameters else measure("peers", world, theirs, n, FEWER)
        stateless = worlds.changed(world, "no state", state=None)
        found["dml4ssi"] = measure(f"stateless {label}", stateless, "dml", n, FEWER)["dml"]
        found["dml4ssi with `state`"] = measure(f"markets {label}", world, "dml", n, FEWER)["dml"]
        found |= measure(f"limit {label}", world, {LIMIT: generalised_least_squares}, n, FEWER)
        for method, row in found.items():
            bias, spread, *rest = (
                with_error(row, k) for k in ("bias", "spread", "coverage", "width")
            )
            ratio = f"{row['spread'] / found[LIMIT]['spread']:.2f}"
            rows.append([label, method, bias, spread, ratio, *rest])
    header = ["world", "method", "bias", "spread", "÷ limit", "coverage, %", "width"]
    publish("coverage.md", "peers", markdown(header, rows))


class _Curve:
    """Estimators for several stated carryovers, which share one fit of each log."""

    def __init__(self, arguments, carryovers):
        self.arguments, self.log = {**arguments, "carryovers": carryovers}, None

    def at(self, carryover, log):
        if log is not self.log:
            self.log, self.points = log, ssi.global_effect(log, **self.arguments).carryover_curve
        return next(point for point in self.points if point.name == carryover)


def unstated():
    """Neither the design nor the carryover is given."""
    minutes, rides = ["0", "5m", "10m", "15m", "20m", "30m", "40m"], {"state": None, "end": None}
    switchback, city = partial(ssi.world, effect="global"), ssi.world("marketplace", markets=1)
    cases = {
        "fleet": (switchback("fleet"), 40_000, minutes, rides),
        "dispatch": (switchback("dispatch"), 20_000, minutes, rides),
        "queue": (switchback("queue"), 50_000, ["0", "10", "20", "30", "50", "75", "100"], rides),
        "sharp: the paper's": (ssi.world("paper-switchback"), 1000, [*"0123456"], {}),
        "sharp: 20m, under a slow shock": (city, 10_000, minutes, rides),
        "slow: 90m, in hourly blocks": (designs.lagged(90), 10_000, ["0", "30m", "1h", "90m"], {}),
    }
    rows = []
    for label, (stated, n, carryovers, less) in cases.items():
        world = worlds.changed(stated, stated.name, **less, design=None, carryover=None)
        curve = _Curve({**stated.arguments, **less}, carryovers)
        methods = {"dml": "dml", **{name: partial(curve.at, name) for name in carryovers}}
        found = measure(f"unstated {label}", world, methods, n, FEWER)
        ours, best = found["dml"], min(carryovers, key=lambda name: found[name]["rmse"])
        fixed = best, with_error(found[best], "rmse"), f"{100 * found[best]['coverage']:.1f}"
        ratio, cells = f"{ours['rmse'] / found[best]['rmse']:.2f}", coverage_cells(ours)
        rows.append([label, *cells[:3], with_error(ours, "rmse"), *cells[4:], *fixed, ratio])
    header = ["world", *COVERAGE[:3], "RMSE", *COVERAGE[4:], "best fixed", "its RMSE"]
    publish("coverage.md", "unstated", markdown([*header, "its coverage, %", "RMSE ÷ that"], rows))


def linked():
    """Balanced and flipped designs, and rows that last."""
    worlds_of = {
        "coins": designs.redrawn(),
        "balanced in pairs": designs.redrawn(balance="2h"),
        "balanced in each day": designs.redrawn(balance="1d"),
        "balanced across 3 markets": designs.redrawn(3, balance="markets"),
        "alternating, flipped each day": designs.redrawn(flip="1d"),
        "sessions, with `end`": designs.sessions(),
        "sessions that treatment makes 30% longer": designs.sessions(0.3),
        "those, balanced in pairs": designs.sessions(0.3, balance="2h"),
        "sessions, without `end`": worlds.changed(designs.sessions(), "no end", end=None),
    }
    publish_coverage("designs", {label: (w, 6000, FEWER) for label, w in worlds_of.items()})


def placebos():
    """Schedules that do nothing, on fixed logs with skewed outcomes and quiet nights."""
    logs = {"real: January's delays at LaGuardia": designs.january}
    logs["simulated: a call centre's waits"] = designs.call_centre
    rows = []
    for label, log in logs.items():
        for stated in ({"design": ssi.Switchback("1h"), "carryover": "20m"}, {}):
            world, n = designs.placebo(log, **stated), log().height
            trials = trials_of(f"placebo {label} {bool(stated)}", world, "dml", n, TRIALS)
            false = percentage((trials["ci_lower"] > 0) | (trials["ci_upper"] < 0))
            told, refused = "1h and 20m" if stated else "nothing", trials["error"].count()
            skew = f"{log()['minutes'].skew():.1f}"
            rows.append([label, f"{n:,}", skew, told, false, percentage(trials["warned"]), refused])
    header = ["log", "rows", "skewness", "stated", "false positives, %", "warned, %", "refused"]
    publish("coverage.md", "placebos", markdown(header, rows))


def power():
    """Plan on eight weeks of history, then run one-week experiments at the detectable effect."""
    past = ssi.world("marketplace", markets=3, days=56, effect=0)
    columns = {k: v for k, v in past.arguments.items() if k not in ("treatment", "design")}
    options = {"blocks": ["1h", "2h"], "durations": ["7d"], "trials": FEWER}
    planned = ssi.plan(past.simulate(8 * 6000), **columns, **options)
    rows = []
    for minutes, design in zip((60, 120), planned.candidates, strict=True):
        effect = round(design.detectable_effect, 3)
        world = ssi.world("marketplace", markets=3, days=7, block=minutes, effect=effect)
        trials = trials_of(f"power {minutes}", world, "dml", 6000, FEWER)
        measured = percentage(trials["ci_upper"] < 0)
        rows.append([design.block, f"{100 * design.false_positive_rate:.1f}", effect, 80, measured])
    header = ["block", "false positives, %", "effect", "predicted power, %", "measured, %"]
    publish("coverage.md", "power", markdown(header, rows))
