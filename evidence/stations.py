"""Real trips from bike stations, under schedules that do nothing.

They are Citi Bike's public trip data for Jersey City in March 2016, as kept in the GitHub
repository KrzysztofLalik/bike-rental-data-management. DML4SSI_TRIPS names that CSV file.
"""

import os
from functools import cache

import polars as pl

import dml4ssi as ssi

VARIABLE = "DML4SSI_TRIPS"
COLUMNS = {
    "Start Time": "at",
    "Trip Duration": "seconds",
    "Start Station ID": "station",
    "Start Station Latitude": "latitude",
    "Start Station Longitude": "longitude",
}


def path():
    return os.environ.get(VARIABLE)


@cache
def trips():
    if path() is None:
        raise SystemExit(f"Set {VARIABLE} to the file of Citi Bike's trips.")
    table = pl.read_csv(path(), columns=list(COLUMNS), try_parse_dates=True).rename(COLUMNS)
    capped = pl.col("seconds").clip(upper_bound=pl.col("seconds").quantile(0.99))
    return table.with_columns(capped, pl.col("station").cast(pl.String))


def _draw(_, rng):
    """The trips with their arms, and the schedule: a coin for each station and hour."""
    schedule = ssi.schedule(
        block="1h",
        duration="31d",
        start="2016-03-01",
        markets=trips()["station"].unique().sort().to_list(),
        seed=int(rng.integers(2**31)),
    )
    arms = schedule.select("arm", station="market", hour="start")
    log = trips().with_columns(hour=pl.col("at").dt.truncate("1h"))
    return log.join(arms, ["station", "hour"], "left", maintain_order="left"), schedule


def placebo():
    return ssi.World("stations", _draw, 0.0, "global")


def analyse(drawn):
    log, schedule = drawn
    return ssi.global_effect(
        log,
        outcome="seconds",
        treatment="arm",
        time="at",
        market="station",
        neighbors=log.select("station", "latitude", "longitude").unique().sort("station"),
        design=ssi.Switchback(schedule=schedule),
        carryover="20m",
    )
