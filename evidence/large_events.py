"""An exposure log and a table of orders that is too long to be held, written in several forms."""

from datetime import datetime

import numpy as np
import polars as pl

import dml4ssi as ssi

START, DAY = datetime(2026, 3, 2), 86_400 * 10**6
DAYS = range(-28, 22)  # of orders; users are exposed in the first 14 days of the test
ARGUMENTS = {
    **{"treatment": "arm", "unit": "user", "time": "at", "propensity": 0.5},
    **{"outcome": "amount", "event_time": "ordered", "where": {"status": "paid"}, "window": "7d"},
}
LIFT, PAID = 0.02, 0.9  # a treated user's orders are larger by that share


def _times(microseconds):
    return pl.Series(microseconds).cast(pl.Duration("us")) + START


def write_parquet(folder, users, orders):
    """Write exposures.parquet and a file of orders for each day. Returns the true effect."""
    rng = np.random.default_rng(0)
    ids = rng.permutation(users) + 10**9
    arm, exposed = rng.integers(2, size=users), rng.integers(14 * DAY, size=users)
    keenness = rng.gamma(1, size=users)
    log = pl.DataFrame({"user": ids, "at": _times(exposed), "arm": arm})
    log.sort("at").write_parquet(folder / "exposures.parquet")
    (folder / "orders").mkdir()
    daily = orders // len(DAYS)
    for day in DAYS:
        buyer = rng.choice(users, daily, p=keenness / keenness.sum())
        time = day * DAY + np.sort(rng.integers(DAY, size=daily))
        amount = rng.exponential(30, daily) * (1 + LIFT * arm[buyer] * (time >= exposed[buyer]))
        table = pl.DataFrame(
            {"user": ids[buyer], "ordered": _times(time), "amount": amount.round(2)}
        )
        status = pl.when(pl.Series(rng.random(daily) < PAID)).then(pl.lit("paid"))
        table = table.with_columns(status=status.otherwise(pl.lit("cancelled")))
        table.write_parquet(folder / "orders" / f"day-{day - DAYS[0]}.parquet")
    return LIFT * 30 * PAID * 7 * daily / users


def as_parquet(folder):
    return folder / "exposures.parquet", folder / "orders"


def with_text_ids(folder):
    text = pl.format("customer-{}", "user").alias("user")
    paths = folder / "text-exposures.parquet", folder / "text-orders.parquet"
    for source, path in zip(as_parquet(folder), paths, strict=True):
        pl.scan_parquet(source).with_columns(text).sink_parquet(path)
    return paths


def as_csv(folder):
    paths = folder / "exposures.csv", folder / "orders.csv"
    for source, path in zip(as_parquet(folder), paths, strict=True):
        pl.scan_parquet(source).sink_csv(path)
    return paths


def as_duckdb(folder):
    import duckdb

    path = folder / "warehouse.duckdb"
    with duckdb.connect(path) as connection:
        connection.read_parquet(str(folder / "exposures.parquet")).create("exposures")
        connection.read_parquet(str(folder / "orders" / "*.parquet")).create("orders")
    return f"{path}::exposures", f"{path}::orders"


FORMS = {
    "50 Parquet files": as_parquet,
    "one Parquet file, with ids as text": with_text_ids,
    "one CSV file": as_csv,
    "a DuckDB file": as_duckdb,
}


def analysis(log, events):
    return ssi.direct_effect(log, events=events, **ARGUMENTS)
