"""Switchbacks whose rows have no arm column, since the schedule gives it."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor

import dml4ssi as ssi

START, HOUR = datetime(2026, 3, 2), timedelta(hours=1)
QUICK = {"outcome_learner": DummyRegressor(), "history": False, "shared_shocks": False}
HOW = {"time": "at", "market": "city", "carryover": "10m", **QUICK}
MEAN = {"outcome": "y", **HOW}


def draw(schedule, rows=1500, seed=0):
    """Orders with their arms, by a plain join."""
    rng = np.random.default_rng(seed)
    block = schedule[rng.integers(schedule.height, size=rows)]
    at = block["start"] + pl.Series(rng.integers(3600 * 10**6, size=rows)).cast(pl.Duration("us"))
    return pl.DataFrame(
        {
            "at": at,
            "city": block["market"],
            "arm": block["arm"],
            "y": 5 + block["arm"] + rng.normal(size=rows),
            "done": at + timedelta(minutes=9),
            "status": rng.choice(["paid", "cancelled"], rows, p=[0.7, 0.3]),
        }
    ).sort("at")


@pytest.fixture(scope="module")
def ours():
    return ssi.schedule(block="1h", duration="2d", start=START, markets=["a", "b"], seed=1)


@pytest.fixture(scope="module")
def orders(ours):
    return draw(ours)


def numbers(result):
    return result.estimate, result.std_error, result.n, [w.code for w in result.warnings]


def counts(result):
    return {note.code: note.n for note in result.notes}


def both(effect, orders, schedule, **how):
    design = ssi.Switchback(schedule=schedule)
    return (
        effect(orders.drop("arm"), design=design, **how),
        effect(orders, treatment="arm", design=design, **how),
    )


@pytest.mark.parametrize(
    "how",
    [MEAN, {**HOW, "metric": "count"}, {**MEAN, "since": START + 5 * HOUR, "end": "done"}],
    ids=["mean", "count", "since"],
)
def test_the_schedule_gives_what_an_arm_column_gives(ours, orders, how):
    without, with_arms = both(ssi.global_effect, orders, ours, **how)
    assert without.settings == {k: v for k, v in with_arms.settings.items() if k != "treatment"}
    assert {**without.to_dict(), "settings": 0} == {**with_arms.to_dict(), "settings": 0}


def test_so_it_does_for_the_other_analyses(ours, orders):
    how = {"outcome": "y", "time": "at", "market": "city", "outcome_learner": DummyRegressor()}
    without, with_arms = both(ssi.long_run_effect, orders, ours, end="done", **how)
    assert numbers(without) == numbers(with_arms)
    without, with_arms = both(ssi.randomization_test, orders, ours, draws=200, **how)
    assert without == with_arms


def test_a_schedule_in_rows():
    schedule = ssi.schedule(block=5, duration=200, markets=["a", "b"])
    log = schedule.select(pl.col("market", "arm").repeat_by(5).explode()).with_columns(
        y=np.random.default_rng(0).normal(size=400), at=np.tile(np.arange(200), 2)
    )
    how = {"outcome": "y", "market": "market", "time": "at", "carryover": 1, **QUICK}
    without, with_arms = both(ssi.global_effect, log.reverse(), schedule, **how)
    assert numbers(without) == numbers(with_arms)
    with pytest.raises(ssi.InputError, match="may be meant as times"):
        both(ssi.global_effect, log, schedule.drop("format_version"), **how)


def test_a_teams_own_schedule_needs_no_ends(ours, orders, tmp_path):
    labels = pl.col("arm").replace_strict({0: "old", 1: "new"})
    ours.select("start", labels, City="market").reverse().write_csv(path := tmp_path / "own.csv")
    design = ssi.Switchback(schedule=path)
    own = ssi.global_effect(orders.drop("arm"), design=design, treated="new", **MEAN)
    assert numbers(own) == numbers(both(ssi.global_effect, orders, ours, **MEAN)[1])
    assert "schedule_ends" in counts(own)


@pytest.mark.parametrize("columns", [["end"], []], ids=["ends", "no ends"])
def test_rows_that_the_schedule_lacks_are_counted_and_get_no_arm(ours, orders, columns):
    def is_day(name):
        return pl.col(name).dt.hour().is_between(4, 21)

    days = ours.filter(is_day("start"), market="a").select("market", "start", "arm", *columns)
    design = ssi.Switchback(schedule=days)
    inside = orders.filter(is_day("at"), city="a")
    result = ssi.global_effect(orders.drop("arm"), design=design, **MEAN)
    assert numbers(result) == numbers(
        ssi.global_effect(inside, treatment="arm", design=design, **MEAN)
    )
    assert counts(result)["unscheduled_markets"] == orders.filter(city="b").height
    assert counts(result)["outside_schedule"] == orders.filter(~is_day("at"), city="a").height


def test_rows_in_a_gap_still_count_in_the_state(ours, orders):
    gap = START + 20 * HOUR
    in_gap = pl.col("at").dt.truncate("1h") == gap
    design = ssi.Switchback(schedule=ours.filter(pl.col("start") != gap))
    how = {"outcome": "y", "time": "at", "market": "city", "end": "done", "design": design}
    how["outcome_learner"] = DummyRegressor()
    blanked = orders.with_columns(arm=pl.when(~in_gap).then("arm"))
    expected = ssi.long_run_effect(blanked, treatment="arm", drop_missing=True, **how)
    result = ssi.long_run_effect(orders.drop("arm"), **how)
    assert numbers(result)[:3] == numbers(expected)[:3]
    assert counts(result)["outside_schedule"] == orders.filter(in_gap).height


def test_a_schedule_in_another_time_zone_is_warned_of(ours, orders):
    late = orders.drop("arm").with_columns(pl.col("at") + 5 * HOUR)
    result = ssi.global_effect(late, design=ssi.Switchback(schedule=ours), **MEAN)
    assert "5h after" in {w.code: w for w in result.warnings}["shifted_schedule"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda t: None, "or give the switchback's schedule"),
        (
            lambda t: t.with_columns(pl.col("market").str.to_uppercase()),
            "none of the log's markets",
        ),
        (lambda t: t.with_columns(pl.col("start", "end") + 99 * HOUR), "No row lies in a block"),
        (lambda t: t.rename({"market": "zone"}).drop("end"), "overlaps"),
        (lambda t: t.drop("arm"), "A schedule has the columns"),
        (lambda t: t.with_columns(pl.col("start", "end").dt.replace_time_zone("UTC")), "time zone"),
    ],
)
def test_a_schedule_that_does_not_fit_is_refused(ours, orders, edit, message):
    design = None if edit(ours) is None else ssi.Switchback(schedule=edit(ours))
    with pytest.raises(ssi.InputError, match=message):
        ssi.global_effect(orders.drop("arm"), design=design, **MEAN)


def from_blocks(schedule, orders, **how):
    """With the schedule as the log, and events whose columns have other names."""
    blocks = schedule.select(hour="start", variant="arm", city="market")
    events = orders.drop("arm").rename({"at": "ordered", "city": "town"})
    names = {"time": "hour", "treatment": "variant", "event_time": "ordered", "event_key": "town"}
    return ssi.global_effect(blocks, events=events, **{**HOW, **names, **how})


@pytest.mark.parametrize(
    ("how", "metric"),
    [
        ({"outcome": "y", "aggregate": "sum"}, {"outcome": "y", "metric": "total"}),
        ({"outcome": "y", "aggregate": "mean"}, {"outcome": "y"}),
        ({"covariates": "absent"}, {"metric": "count"}),
    ],
)
def test_events_are_the_rows_and_the_log_their_schedule(ours, orders, how, metric):
    result = from_blocks(ours, orders, where={"status": "paid"}, **how)
    paid = orders.filter(status="paid")
    assert numbers(result) == numbers(both(ssi.global_effect, paid, ours, **HOW, **metric)[1])
    assert (result.settings["time"], counts(result)["events_as_rows"]) == ("hour", paid.height)


def test_a_ratio_of_different_events(ours, orders):
    how = {"metric": "ratio", "where": {"status": "cancelled"}}
    how["denominator"] = {"where": None, "window": None}  # as an experiment file gives it
    result = from_blocks(ours, orders, aggregate="count", **how)
    flagged = orders.with_columns(cancelled=pl.col("status") == "cancelled")
    plain = both(ssi.global_effect, flagged, ours, outcome="cancelled", metric="ratio", **HOW)[1]
    # The outcome model sees totals on the scale of a market's rows, of which there are now more.
    assert numbers(result)[:2] == pytest.approx(numbers(plain)[:2], abs=plain.std_error / 100)


def test_the_log_may_be_an_alternating_schedule():
    schedule = ssi.schedule(block="1h", duration="2d", start=START, markets=["a"], flip="1d")
    orders, how = draw(schedule), {"outcome": "y", "design": ssi.Alternating("1h", flip="1d")}
    expected = ssi.global_effect(orders, treatment="arm", **HOW, **how)
    assert numbers(from_blocks(schedule, orders, **how)) == numbers(expected)


def test_events_that_cannot_be_rows_are_refused(ours, orders):
    with pytest.raises(ssi.InputError, match="has no units"):
        from_blocks(ours, orders, aggregate="any")
    with pytest.raises(ssi.InputError, match=r"holds '(paid|cancelled)'"):
        from_blocks(ours, orders, where={"status": "payed"})
    with pytest.raises(ssi.InputError, match="event_time"):
        from_blocks(ours, orders, event_time=None)
    for design in (None, ssi.Switchback("1h")):
        with pytest.raises(ssi.InputError, match="not a row for each block"):
            ssi.global_effect(
                orders, treatment="arm", events=orders.drop("arm"), design=design, **HOW
            )


def test_requests_take_their_arms_from_the_schedule_and_their_outcomes_from_events(ours, orders):
    requests = orders.with_row_index("id")
    events = requests.filter(status="paid").select("id", "at", "y")
    how = {"events": events, "key": "id", **MEAN}
    without, with_arms = both(ssi.global_effect, requests.drop("y"), ours, **how)
    assert numbers(without) == numbers(with_arms)
