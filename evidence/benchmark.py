"""Time, memory and accuracy beside the peers: `python -m evidence.benchmark [SECTION ...]`.

Each measurement runs in a fresh process, after its imports. The tables go to docs/performance.md.
"""

import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
import psutil
from scipy import stats

import dml4ssi as ssi
from dml4ssi.learn.default.libraries import thread_pools
from dml4ssi.log.hashing import scramble
from dml4ssi.simulate.zone_arms import Coins
from dml4ssi.simulate.zones import SharedCars
from evidence import designs, large_events, peers, real, worlds
from evidence.tables import markdown, publish, run_sections

PAGE = "performance.md"
PAPER = ssi.world("paper-direct")
ORDERS = ssi.world("marketplace", markets=20)
ZONE_DAYS = 4  # which make 960 rows in the average zone


def watched(work, processes):
    """The result, the seconds taken, and the most memory that any of the processes held."""
    peak, done = [0], threading.Event()

    def watch():
        while not done.wait(0.01):
            peak[0] = max(peak[0], *(process.memory_info().rss for process in processes))

    watcher, start = threading.Thread(target=watch), time.perf_counter()
    watcher.start()
    try:
        return work(), time.perf_counter() - start, peak[0]
    finally:
        done.set()
        watcher.join()


def _measure(prepare, *arguments):
    prepare(*arguments, warm_up=True)()
    work, process = prepare(*arguments), psutil.Process()
    before = process.memory_info().rss
    result, seconds, peak = watched(work, [process])
    return result, seconds, (peak - before) / 1e6


def measure(prepare, *arguments, repeats=1):
    """The result, seconds and extra megabytes of the median run."""
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            runs.append(pool.submit(_measure, prepare, *arguments).result())
    return sorted(runs, key=lambda run: run[1])[repeats // 2]


def _on_tables(cores):
    """For each table and method: its shape, the seconds, and the scores' spread.

    DoubleML's standard error is that spread over the root of the rows.
    """
    os.environ["OMP_NUM_THREADS"] = str(cores)

    def ours(table, _):
        covariates = [name for name in table if name.startswith("x_")]
        return ssi.direct_effect(table, **worlds.YD, covariates=covariates).scores

    def timed(method, table):
        start, spread = time.perf_counter(), np.std(method(table, cores))
        return table.shape, time.perf_counter() - start, spread

    warm_up_first = (real.with_coin(*entry) for entry in (real.TUNED[0], *real.TUNED, *real.UNSEEN))
    with thread_pools().limit(limits=cores):
        return [
            [timed(m, table) for m in (peers.doubleml_scores, ours)] for table in warm_up_first
        ][1:]


def tables():
    rows, ratios, found = [], [], []
    for cores in (1, 2):
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
            found.append(pool.submit(_on_tables, cores).result())
    for entry, one, two in zip((*real.TUNED, *real.UNSEEN), *found, strict=True):
        (shape, *_), seconds, (theirs, ours, *_) = zip(*one, *two, strict=True)
        ratios.append([seconds[0] / seconds[1], seconds[2] / seconds[3], ours / theirs])
        name = f"{entry[0]} {entry[1]}" + " †" * (entry in real.UNSEEN)
        times = (f"{seconds[k + 1]:.2f} / {seconds[k]:.2f}" for k in (0, 2))
        rows.append([name, f"{shape[0]:,} × {shape[1]}", *times, *_ratios(ratios[-1])])
    for name, some in (("all", ratios), ("†", ratios[len(real.TUNED) :])):
        rows.append([f"**geometric mean, {name}**", "", "", "", *_ratios(stats.gmean(some))])
    header = ["table", "rows × columns", "seconds on one core: ours / DoubleML", "on two"]
    header += ["times faster on one", "on two", "standard error ÷ DoubleML's"]
    publish(PAGE, "tables", markdown(header, rows))


def _ratios(values):
    return f"{values[0]:.1f}", f"{values[1]:.1f}", f"{values[2]:.2f}"


def _direct(who, n, warm_up=False):
    frame = PAPER.simulate(2000 if warm_up else n).to_pandas()
    if who == "DoubleML":
        return partial(peers.doubleml_scores, frame)
    options = {} if who == "defaults" else {**peers.lightgbm_learners(), "folds": 5}
    return lambda: ssi.direct_effect(frame, **PAPER.arguments, **options).scores


def doubleml():
    rows = []
    for n in (100_000, 1_000_000):
        truth, theirs = worlds.oracle_scores(PAPER.simulate(n)), None
        for who in ("DoubleML", "defaults", "DoubleML's learners and five folds"):
            scores, seconds, memory = measure(
                _direct, who, n, repeats=3 if who == "defaults" else 1
            )
            theirs, distance = theirs or seconds, np.sqrt(np.mean((scores - truth) ** 2))
            name = who if who == "DoubleML" else f"dml4ssi, {who}"
            figures = (
                f"{seconds:.2f}",
                f"{theirs / seconds:.1f}",
                f"{memory:.0f}",
                f"{distance:.3f}",
            )
            rows.append([f"{n:,}", name, *figures])
    header = ["rows", "method", "seconds", "times faster", "extra MB", "distance from true scores"]
    publish(PAGE, "doubleml", markdown(header, rows))


def _global(who, warm_up=False):
    log, history = (ORDERS.simulate(20_000 if warm_up else 1_000_000, seed) for seed in (0, 1))
    if who != "dml4ssi":
        return partial(peers.clustered_ols, log, history, peers.SAME + peers.EARLIER)

    def ours():
        result = ssi.global_effect(log, **ORDERS.arguments)
        return result.estimate, result.ci_lower, result.ci_upper

    return ours


def cupac():
    rows = []
    for who in ("cluster-experiments with CUPAC", "dml4ssi"):
        (estimate, lower, upper), seconds, memory = measure(_global, who, repeats=3)
        rows.append(
            [who, f"{seconds:.2f}", f"{memory:.0f}", f"{estimate:.3f}", f"{upper - lower:.3f}"]
        )
    header = ["method", "seconds", "extra MB", "estimate (truth −1)", "interval's width"]
    publish(PAGE, "cupac", markdown(header, rows))


def _from_file(effect, path, arguments, warm_up=False):
    source = pl.scan_parquet(path).head(100_000).collect() if warm_up else path
    return lambda: getattr(ssi, effect)(source, **arguments).estimate


def scaling():
    long_blocks = worlds.shocked(2000)
    cases = [("direct_effect", "paper's model", PAPER, n, {}) for n in (10**6, 10**7)]
    cases += [("global_effect", "20 markets", ORDERS, n, {}) for n in (10**6, 10**7)]
    cases += [
        ("global_effect", f"carryover {m:,} rows", long_blocks, 10**6, {"carryover": m})
        for m in (10, 1000)
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.parquet"
        for effect, name, world, n, options in cases:
            log = world.simulate(n)
            log.write_parquet(path)
            used, log = 8 * log.height * (log.width - (world is long_blocks)) / 1e6, None
            _, seconds, memory = measure(_from_file, effect, path, {**world.arguments, **options})
            figures = f"{seconds:.1f}", f"{memory:.0f}", f"{memory / used:.1f}"
            rows.append([f"`{effect}`, {name}", f"{n:,}", *figures])
    header = ["analysis", "rows", "seconds", "peak MB", "times the columns used"]
    publish(PAGE, "scaling", markdown(header, rows))


def _growth_cells(smaller, larger):
    (seconds, memory), (more_seconds, more_memory) = smaller, larger
    times = f"{seconds:.1f}", f"{more_seconds:.1f}", f"{more_seconds / seconds:.1f}"
    return *times, f"{memory:.0f}", f"{more_memory:.0f}", f"{more_memory / memory:.1f}"


def growth():
    """Ten times the rows, where an analysis follows users, jobs or a distribution."""
    visits, fleet = ssi.world("visits"), ssi.world("fleet")
    by_end = {"state": None, "end": "dropped_off"}
    cases = {
        "`direct_effect` with `unit`": ("direct_effect", visits, {}),
        "`direct_effect`, a median": (
            "direct_effect",
            visits,
            {"metric": "quantile", "quantile": 0.5},
        ),
        "`global_effect` with `end`": ("global_effect", designs.sessions(), {}),
        "`long_run_effect`": ("long_run_effect", fleet, {}),
        "`long_run_effect` with `end`": ("long_run_effect", fleet, by_end),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.parquet"
        for name, (effect, world, options) in cases.items():
            found = []
            for n in (200_000, 2_000_000):
                world.simulate(n).write_parquet(path)
                found.append(measure(_from_file, effect, path, {**world.arguments, **options})[1:])
            rows.append([name, *_growth_cells(*found)])
    header = ["analysis", "seconds for 200,000 rows", "for 2,000,000", "ratio"]
    publish(PAGE, "growth", markdown([*header, "extra MB", "for 2,000,000", "ratio"], rows))


def _in_zones(count, neighbors, warm_up=False):
    market = SharedCars(zones=30 if warm_up else count)
    coins = Coins(np.arange(market.zones), block=60, minutes=ZONE_DAYS * 1440)
    log = market.draw(coins, 0, np.random.default_rng(0))
    maps = {"pairs": market.city.pairs_table(), "coordinates": market.city.centres_table()}
    arguments = {**ssi.world("zones").arguments, "neighbors": maps.get(neighbors)}
    return lambda: ssi.global_effect(log, **arguments).n


def zones():
    """Ten times the zones, with the rows in proportion and the reach left out."""
    rows = []
    for neighbors in ("pairs", "coordinates", "left out"):
        few, many = (measure(_in_zones, count, neighbors)[1:] for count in (200, 2000))
        rows.append([neighbors, *_growth_cells(few, many)])
    header = ["`neighbors`", "seconds for 200 zones", "for 2,000", "ratio"]
    publish(PAGE, "zones", markdown([*header, "extra MB", "for 2,000", "ratio"], rows))


def planning():
    """With its defaults: six designs, each replayed 200 times."""
    columns = {"outcome": "delay", "time": "at", "market": "origin", "state": "recent_delay"}
    columns |= {"covariates": ["carrier", "distance"], "carryover": "20m", "progress": False}
    log, process = worlds.departures(), psutil.Process()
    found, seconds, _ = watched(partial(ssi.plan, log, **columns), [process])
    print(found)
    rates = [100 * candidate.false_positive_rate for candidate in found.candidates]
    row = [f"{log.height:,}", f"{seconds:.0f}", f"{min(rates):.1f} to {max(rates):.1f}"]
    publish(PAGE, "planning", markdown(["rows", "seconds", "false positives, %"], [row]))


def _joined(log, events):
    result, seconds, peak = watched(partial(large_events.analysis, log, events), [psutil.Process()])
    return result.estimate, result.ci_upper - result.estimate, seconds, peak


def events(users=5_000_000, orders=100_000_000):
    """From the raw tables to the result. The peak is of the whole process."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        truth = large_events.write_parquet(Path(folder), users, orders)
        for name, write in large_events.FORMS.items():
            with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
                run = pool.submit(_joined, *write(Path(folder)))
                estimate, margin, seconds, peak = run.result()
            interval = f"{estimate:.2f} ± {margin:.2f}"
            rows.append([name, f"{seconds:.0f}", f"{peak / 1e9:.1f}", interval, f"{truth:.2f}"])
    header = ["the orders are in", "seconds", "peak GB", "estimate", "truth"]
    publish(PAGE, "events", markdown(header, rows))


def _expected_and_used(effect, path, arguments):
    """From a cold start, since the libraries that load on first use count too."""
    from dml4ssi.read import limits

    function, process, seen = getattr(ssi, effect), psutil.Process(), []
    limits.require_memory = lambda _, needed, __: seen.append((needed, process.memory_info().rss))
    peak = watched(partial(function, path, **arguments), [process])[2]
    return seen[0][0] / 1e6, (peak - seen[0][1]) / 1e6


def guard():
    """What the memory guard expects, beside what runs take."""
    fleet, rows = ssi.world("fleet"), []
    cases = [("direct_effect", PAPER, 10**6), ("direct_effect", PAPER, 3 * 10**6)]
    cases += [("global_effect", ORDERS, 10**6), ("global_effect", ORDERS, 3 * 10**6)]
    cases += [("long_run_effect", fleet, 10**5), ("long_run_effect", fleet, 10**6)]
    with tempfile.TemporaryDirectory() as folder:
        for (effect, world, n), form in zip(cases, ["csv", "parquet"] * 3, strict=True):
            getattr(world.simulate(n), f"write_{form}")(path := Path(folder) / "log")
            with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
                sizes = pool.submit(_expected_and_used, effect, path, world.arguments).result()
            rows.append([f"`{effect}`", f"{n:,}", form, *(f"{size:,.0f}" for size in sizes)])
    publish(PAGE, "guard", markdown(["analysis", "rows", "file", "expected MB", "used MB"], rows))


def startup():
    commands = {
        "`dml4ssi --help`": [Path(sys.executable).with_name("dml4ssi"), "--help"],
        "`import doubleml`": [sys.executable, "-c", "import doubleml"],
    }
    rows = []
    for name, command in commands.items():
        run = partial(subprocess.run, command, check=True, capture_output=True)
        rows.append(
            [name, f"{np.median([watched(run, [psutil.Process()])[1] for _ in range(5)]):.2f}"]
        )
    publish(PAGE, "startup", markdown(["command", "seconds"], rows))


def cluster(files=30):
    """30 million rows on two workers of 2 GB, in files that are not in time order."""
    from distributed import Client, LocalCluster

    def paper(i):
        return PAPER.simulate(10**6, i).with_columns(t=pl.int_range(10**6) + i * 10**6)

    def orders(i):
        day = ssi.world("marketplace", markets=20, days=1).simulate(10**6, i)
        return day.with_columns(pl.col("at") + pl.duration(days=i))

    def scattered(i):
        return paper(i).with_columns(t=pl.int_range(10**6) * files + i).drop("h")

    def visits(i):
        """Ten million users, who keep their arm and their level from file to file."""
        rng, t = np.random.default_rng(i), np.arange(10**6) + i * 10**6
        user = rng.integers(10_600_000, size=len(t))
        d, level = scramble(user) % 2, scramble(user + 2**40) / 2.0**62
        return pl.DataFrame(
            {"t": t, "user": user, "d": d, "y": d + level + rng.normal(size=len(t))}
        )

    rental = ssi.world("rental")

    def market(i):
        return rental.simulate(10**6, i).with_columns(t=pl.int_range(10**6) + i * 10**6)

    by_user = {"outcome": "y", "treatment": "d", "time": "t", "unit": "user", "propensity": 0.5}
    direct = {**PAPER.arguments, "time": "t"}
    cases = [
        ("`direct_effect`, a file for each period", ssi.direct_effect, paper, direct, 4),
        (
            "`direct_effect`, each file spans all time",
            ssi.direct_effect,
            scattered,
            {**direct, "state": None},
            4,
        ),
        ("`direct_effect`, 10 million users with `unit`", ssi.direct_effect, visits, by_user, 1),
        ("`global_effect`, a file for each day", ssi.global_effect, orders, ORDERS.arguments, -1),
        (
            "`long_run_effect`, a file for each period",
            ssi.long_run_effect,
            market,
            {**rental.arguments, "time": "t"},
            round(rental.truth, 4),
        ),
    ]
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    rows = []
    for name, effect, draw, arguments, truth in cases:
        with (
            tempfile.TemporaryDirectory() as folder,
            LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as local,
            Client(local) as client,
        ):
            for name_of_file, i in enumerate(np.random.default_rng(0).permutation(files)):
                draw(int(i)).write_parquet(Path(folder) / f"{name_of_file}.parquet")
            workers = [psutil.Process(nanny.pid) for nanny in local.workers.values()]
            result, seconds, peak = watched(
                partial(effect, folder, **arguments, cluster=client), workers
            )
        interval = f"{result.estimate:.4f} ± {result.ci_upper - result.estimate:.4f}"
        rows.append([name, f"{result.n:,}", f"{seconds:.0f}", f"{peak / 1e6:.0f}", interval, truth])
    header = ["analysis", "rows", "seconds", "a worker's peak MB", "estimate", "truth"]
    publish(PAGE, "cluster", markdown(header, rows))


if __name__ == "__main__":
    run_sections(
        tables, doubleml, cupac, scaling, growth, zones, events, planning, guard, startup, cluster
    )
