"""The launch effect where zones spill into each other.

`python -m evidence.coverage` writes these tables. To print single rows, or try other logs:
`python -m evidence.zones ROW ... [--trials 500] [--seed 0] [--workers N]`.
"""

import argparse
import time
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import polars as pl

import dml4ssi as ssi
from evidence import peers, stations
from evidence.neighborhoods import hajek
from evidence.tables import (
    COVERAGE,
    coverage_cells,
    firing,
    markdown,
    missed_silently,
    percentage,
    publish,
    summaries,
    trials_of,
    with_error,
)
from evidence.worlds import changed

OURS, FIXED, WEIGHTED = "dml", "reach ", "weighting whole neighbourhoods"
CLUSTERED = "cluster-experiments: clustered OLS with washover"


class Run(NamedTuple):
    trials: int = 500
    seed: int = 0
    workers: int | None = None


FULL = Run()
CITIES = {
    "adjacent": {"days": 7},
    "nearest": {"days": 7, "sharing": "nearest"},
    "nine": {"days": 14, "zones": 9, "sharing": "all"},
    "nine, briefly": {"days": 7, "zones": 9, "sharing": "all"},
    "groups": {"days": 7, "groups": 8},
    "total": {"days": 7, "outcome": "fare", "metric": "total"},
    "apart": {"days": 7, "sharing": "none"},
    "nine apart": {"days": 7, "zones": 9, "sharing": "none"},
}


class Scheduled(NamedTuple):
    log: pl.DataFrame
    stated: dict


def _with_schedule(n, rng, days, **parameters):
    """A log with its drawn schedule. A total needs that for the arms of hours with no request."""
    schedule = ssi.schedule(
        block="1h",
        duration=f"{days}d",
        start="2026-03-02",
        markets=ssi.world("zones", **parameters).centres["zone"].to_list(),
        seed=int(rng.integers(2**31)),
    )
    world = ssi.world("zones", schedule=schedule, **parameters)
    return Scheduled(world.draw(n, rng), {"design": world.arguments["design"]})


class Row(NamedTuple):
    description: str
    city: str
    neighbors: str | None  # "pairs", "centres", "all", or None to leave it out
    left_out: tuple[str, ...] = ()
    most_trials: int | None = None

    @property
    def world(self):
        """Rows of one city see the same logs."""
        world = ssi.world("zones", **CITIES[self.city])
        maps = {"pairs": world.pairs, "centres": world.centres, "all": "all", None: None}
        blank = dict.fromkeys(self.left_out)
        if world.arguments.get("metric") == "total":
            world = replace(world, draw=partial(_with_schedule, **CITIES[self.city]))
        return changed(world, world.name, neighbors=maps[self.neighbors], **blank)


MAPPED = {
    "pairs": Row("30 zones that lend to adjacent ones, given as pairs", "adjacent", "pairs"),
    "centres": Row("the same, given as coordinates", "adjacent", "centres"),
    "nearest": Row("nearest-car dispatch, given as coordinates", "nearest", "centres"),
    "all": Row('9 zones that all lend, with `"all"`', "nine", "all"),
    "groups": Row("30 zones in 8 groups that share a coin", "groups", "pairs"),
    "total": Row("a total: fares an hour, with the schedule", "total", "pairs"),
    "unstated": Row("the carryover left out too", "adjacent", "pairs", ("carryover",), 200),
    "needless": Row("30 zones that are apart, given a map", "apart", "pairs", most_trials=200),
}
UNMAPPED = {
    "no-map-9": Row("9 zones that all lend", "nine", None),
    "no-map-9-brief": Row("the same for one week", "nine, briefly", None),
    "no-map-30": Row("30 zones that lend to adjacent ones", "adjacent", None),
    "apart-9": Row("9 cities that are apart", "nine apart", None),
}
# The rows that the peers are set beside: with a map, and without.
COMPARED = {
    "peers-adjacent": ("pairs", "no-map-30"),
    "peers-9": ("all", "no-map-9"),
}


def _trials(name, world, estimators, n, run):
    return trials_of(f"spillover {name} {run.seed}", world, estimators, n, **run._asdict())


class _Analysis:
    """The estimate and every fixed reach, as estimators that share one analysis of each log."""

    def __init__(self, arguments):
        self.arguments, self.drawn = arguments, None

    def __call__(self, drawn):
        if drawn is not self.drawn:
            log, stated = drawn if isinstance(drawn, Scheduled) else (drawn, {})
            self.result, self.drawn = ssi.global_effect(log, **self.arguments | stated), drawn
        return self.result

    def at(self, reach, drawn):
        return {point.name: point for point in self(drawn).reach_curve}[reach]


@cache
def _mapped_trials(name, run):
    """The trials of our estimate and of each fixed reach."""
    world = MAPPED[name].world
    reaches = [point.name for point in _Analysis(world.arguments)(world.simulate(1)).reach_curve]
    analysis = _Analysis(world.arguments)
    estimators = {OURS: analysis, **{FIXED + r: partial(analysis.at, r) for r in reaches}}
    trials = min(run.trials, MAPPED[name].most_trials or run.trials)
    return _trials(name, world, estimators, world.rows, run._replace(trials=trials))


def _unmapped(name, run):
    world = UNMAPPED[name].world
    return world, _trials(name, world, OURS, world.rows, run)


def _least_rmse(found, prefix):
    """The label of the best estimator in a family, among those that refused the fewest logs."""
    family = [label for label in found if label.startswith(prefix)]
    return min(family, key=lambda label: (found[label]["failed"], found[label]["rmse"]))


def _rmse_ratio(name, best, run):
    """Our RMSE over a fixed reach's, with the delta method's error for a ratio of paired means."""
    trials, truth = _mapped_trials(name, run), MAPPED[name].world.truth
    squares = trials.with_columns(square=(pl.col("estimate") - truth) ** 2)
    paired = squares.pivot("estimator", index="trial", values="square").drop_nulls([OURS, best])
    ours, theirs = paired[OURS], paired[best]
    ratio = (ours.mean() / theirs.mean()) ** 0.5
    error = ratio / 2 * (ours / ours.mean() - theirs / theirs.mean()).std() / paired.height**0.5
    return f"{ratio:.2f} ± {error:.2f}"


def spillover_table(names, run):
    rows = []
    for name in names:
        world = MAPPED[name].world
        found = summaries(_mapped_trials(name, run), world, world.rows)
        ours, best = found[OURS], _least_rmse(found, FIXED)
        size, count, bias, _, *interval = coverage_cells(ours)
        errors = f"{world.truth:.4g}", bias, with_error(ours, "rmse")
        fixed = best.removeprefix(FIXED), _rmse_ratio(name, best, run)
        rows.append([MAPPED[name].description, size, count, *errors, *interval, *fixed])
    header = ["world", *COVERAGE[:2], "truth", "bias", "RMSE", *COVERAGE[4:]]
    return markdown([*header, "best fixed reach", "RMSE ÷ its"], rows)


def peers_table(names, run):
    rows = []
    for name in names:
        mapped, unmapped = COMPARED[name]
        world = MAPPED[mapped].world
        theirs = {CLUSTERED: peers.clustered_by_zone}
        for steps in (1, 2):
            for washout in (10, 20, 40):
                label = f"{WEIGHTED}: reach {steps}, washout {washout}m"
                theirs[label] = partial(hajek, world.pairs, steps, washout)
        summary = partial(summaries, world=world, n=world.rows)
        ours = summary(_mapped_trials(mapped, run))
        others = summary(_trials(name, world, theirs, world.rows, run))
        fixed, weighted = _least_rmse(ours, FIXED), _least_rmse(others, WEIGHTED)
        methods = {
            "dml4ssi with `neighbors`": ours[OURS],
            f"at the best fixed reach: {fixed.removeprefix(FIXED)}": ours[fixed],
            "dml4ssi without `neighbors`": summary(_unmapped(unmapped, run)[1])[OURS],
            CLUSTERED: others[CLUSTERED],
            weighted: others[weighted],
        }
        for method, row in methods.items():
            cells = (with_error(row, k) for k in ("bias", "spread", "rmse", "coverage"))
            refused = f" ({row['failed']} refused)" * (row["failed"] > 0)
            rows.append([UNMAPPED[unmapped].description, method + refused, *cells])
    return markdown(["world", "method", "bias", "spread", "RMSE", "coverage, %"], rows)


def unmapped_table(names, run):
    rows = []
    for name in names:
        world, trials = _unmapped(name, run)
        row = summaries(trials, world, world.rows)[OURS]
        size, count, bias, _, coverage, *_ = coverage_cells(row)
        alarms = firing(trials, "linked_markets"), missed_silently(trials, world.truth)
        truth = f"{world.truth:.4g}"
        rows.append([UNMAPPED[name].description, size, count, truth, bias, coverage, *alarms])
    header = ["world", *COVERAGE[:2], "truth", "bias", "coverage, %", "`linked_markets` fired, %"]
    return markdown([*header, "missed with no warning, %"], rows)


def stations_table(names, run):
    rows, trips = [], stations.trips()
    for name in names:
        trials = _trials(name, stations.placebo(), {OURS: stations.analyse}, trips.height, run)
        false = percentage((trials["ci_lower"] > 0) | (trials["ci_upper"] < 0))
        sizes = f"{trips.height:,}", trips["station"].n_unique(), run.trials
        rows.append([*sizes, false, percentage(trials["warned"]), trials["error"].count()])
    header = ["trips", "stations", "schedules", "false positives, %", "warned, %", "refused"]
    return markdown(header, rows)


def spillover():
    publish("coverage.md", "spillover", spillover_table(MAPPED, FULL))


def spillover_peers():
    publish("coverage.md", "spillover peers", peers_table(COMPARED, FULL))


def unmapped():
    publish("coverage.md", "unmapped", unmapped_table(UNMAPPED, FULL))


def real_stations():
    if stations.path() is None:
        print(f"The real stations' table stays as it is, since {stations.VARIABLE} is not set.")
    else:
        publish("coverage.md", "stations", stations_table(["stations"], FULL))


def print_rows(tables, defaults):
    """Print the rows that the command line names, each by its function in `tables`."""
    parser = argparse.ArgumentParser()
    parser.add_argument("rows", nargs="+", choices=tables)
    for option, default in defaults._asdict().items():
        parser.add_argument(f"--{option}", type=int, default=default)
    given = parser.parse_args()
    for name in given.rows:
        start = time.perf_counter()
        table = tables[name]([name], Run(given.trials, given.seed, given.workers))
        print(f"\n{name}, in {time.perf_counter() - start:.0f} s\n{table}", flush=True)


if __name__ == "__main__":
    tables = {
        **dict.fromkeys(MAPPED, spillover_table),
        **dict.fromkeys(UNMAPPED, unmapped_table),
        **dict.fromkeys(COMPARED, peers_table),
        "stations": stations_table,
    }
    print_rows(tables, FULL)
