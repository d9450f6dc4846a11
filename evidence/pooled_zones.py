"""The long-run effect in zones that share cars: pooled with `neighbors`, or taken to be apart.

`python -m evidence.coverage` writes these tables. To print single rows, or try other logs:
`python -m evidence.pooled_zones ROW ... [--trials 200] [--seed 0] [--workers N]`.
"""

from functools import partial

import numpy as np

import dml4ssi as ssi
from dml4ssi.simulate.rides import START
from dml4ssi.simulate.zones import SharedCars
from evidence import ring
from evidence.tables import (
    COVERAGE,
    coverage_cells,
    firing,
    markdown,
    missed_silently,
    publish,
    summaries,
    trials_of,
    with_error,
)
from evidence.zones import Run, print_rows

ROWS = 12_000  # five or six days of each city
FULL = Run(trials=200)
END = {"end": "dropped_off"}


class _CoinForEachRow:
    minutes, start = None, START

    def of(self, at, zone, rng):
        return rng.integers(2, size=len(at), dtype=np.int8)


def _city(neighbors, block=60, **parameters):
    """The public world of zones, with a coin for each row if there is no `block`."""
    world = ssi.world("zones", **parameters)
    draw = world.draw if block else partial(SharedCars(**parameters).draw, _CoinForEachRow())
    given = world.pairs if neighbors == "pairs" else neighbors
    arguments = {**ring.arguments(block), **END, "neighbors": given}
    return ssi.World(f"{world.name}, block {block}", draw, world.truth, "long-run", arguments)


NINE = partial(_city, zones=9, sharing="all")
NINE_APART = partial(_city, zones=9, sharing="none")
THIRTY = partial(_city, "pairs", requests=3.0, cars=1.0)
WIDE_RING = ring.Ring(zones=20, requests=5, cars=2)

POOLED = {
    "all": ("9 zones that all lend", partial(NINE, "all")),
    "all-ab": ("the same, with a coin for each row", partial(NINE, "all", block=None)),
    "pairs": ("30 zones that lend to adjacent ones", THIRTY),
    "ring": (
        "a ring of 20 zones, whose cars move",
        partial(ring.world, WIDE_RING, neighbors=WIDE_RING.neighbors, **END),
    ),
}
UNPOOLED = {
    "linked": ("9 zones that all lend", partial(NINE, None)),
    "linked-ab": ("the same, with a coin for each row", partial(NINE, None, block=None)),
    "apart": ("9 cities that are apart", partial(NINE_APART, None)),
    "apart-ab": ("the same, with a coin for each row", partial(NINE_APART, None, block=None)),
}


def _measured(name, world, run):
    trials = trials_of(f"pooled zones {name} {run.seed}", world, "dml", ROWS, **run._asdict())
    return trials, summaries(trials, world, ROWS)["dml"]


def pooled_table(names, run):
    rows = []
    for name in names:
        description, make_world = POOLED[name]
        world = make_world()
        _, found = _measured(name, world, run)
        rows.append([description, f"{world.truth:.4f}", *coverage_cells(found)])
    return markdown(["world", "truth", *COVERAGE], rows)


def unpooled_table(names, run):
    rows = []
    for name in names:
        description, make_world = UNPOOLED[name]
        world = make_world()
        trials, found = _measured(name, world, run)
        shares = firing(trials, "linked_markets"), missed_silently(trials, world.truth)
        rows.append([description, f"{world.truth:.4f}", with_error(found, "bias"), *shares])
    header = ["world", "truth", "bias", "`linked_markets` fired, %", "missed with no warning, %"]
    return markdown(header, rows)


def pooled():
    publish("coverage.md", "pooled zones", pooled_table(POOLED, FULL))


def unpooled():
    publish("coverage.md", "unpooled zones", unpooled_table(UNPOOLED, FULL))


if __name__ == "__main__":
    tables = {**dict.fromkeys(POOLED, pooled_table), **dict.fromkeys(UNPOOLED, unpooled_table)}
    print_rows(tables, FULL)
