"""Coverage, width and power of switchbacks in clock time."""

from functools import partial

import dml4ssi as ssi
from evidence import peers, worlds
from evidence.tables import (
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


def markets():
    place = partial(ssi.world, "marketplace")
    cases = {
        "1 market": (place(markets=1), 10_000, TRIALS),
        "5 markets": (place(), ORDERS, FEWER),
        "50 markets, 7 days": (place(markets=50, days=7), 50_000, FEWER),
        "ratio, 5 markets, 20% more orders when treated": (place(extra_orders=0.2), ORDERS, FEWER),
        "alternating blocks of 30 rows": (worlds.shocked(alternating=True), 10_000, FEWER),
        "real flights, no effect": (worlds.real_flights(), worlds.departures().height, FEWER),
    }
    publish_coverage("markets", cases)


def beside_peers():
    """All see the same logs as the second row of `markets`."""
    world = ssi.world("marketplace")
    theirs = {
        "clustered OLS with washover": peers.clustered_ols,
        "with CUPAC on the covariates": partial(peers.cupac, world, peers.SAME),
        "with CUPAC on those and the previous hour": partial(
            peers.cupac, world, peers.SAME + peers.EARLIER
        ),
    }
    found = measure("peers", world, theirs, ORDERS, FEWER)
    found["dml4ssi"] = measure("markets 5 markets", world, "dml", ORDERS, FEWER)["dml"]
    rows = [
        [label, *(with_error(row, name) for name in ("bias", "spread", "coverage", "width"))]
        for label, row in found.items()
    ]
    header = ["method", "bias", "spread", "coverage, %", "width"]
    publish("coverage.md", "peers", markdown(header, rows))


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
