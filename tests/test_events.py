"""From an exposure log and its events to an estimate and a verdict."""

import json
from datetime import datetime, timedelta
from functools import cache

import duckdb
import numpy as np
import polars as pl
import pytest
from helpers import near

import dml4ssi as ssi

START, USERS = datetime(2026, 3, 2), 3000
EFFECT = 7 * 0.2 * 0.5 * 10  # days in the window × orders a day × their rise × the mean amount
CALL = {
    "treatment": "arm",
    "unit": "user",
    "time": "at",
    "propensity": 0.5,
    "event_time": "ordered",
}


def days(values):
    return (
        pl.Series((np.asarray(values) * 86_400e6).astype(np.int64)).cast(pl.Duration("us")) + START
    )


@cache
def shop(seed=0):
    """Users are exposed over 14 days, and their orders run from day −28 to day 21."""
    rng = np.random.default_rng(seed)
    arm, exposed = rng.integers(2, size=USERS), rng.uniform(0, 14, USERS)
    buyer = np.repeat(np.arange(USERS), rng.poisson(1.5 * 0.2 * 49 * rng.gamma(1, size=USERS)))
    time = rng.uniform(-28, 21, len(buyer))
    kept = ((arm[buyer] == 1) & (time >= exposed[buyer])) | (rng.random(len(buyer)) < 1 / 1.5)
    log = pl.DataFrame({"user": np.arange(USERS), "at": days(exposed), "arm": arm})
    orders = pl.DataFrame(
        {
            "user": buyer,
            "ordered": days(time),
            "amount": rng.exponential(10, len(buyer)).round(2),
            "status": rng.choice(["paid", "refunded"], len(buyer), p=[0.8, 0.2]),
        }
    )
    return log, orders.filter(kept)


def per_user(window=7):
    """The table that a user would have made by hand."""
    log, orders = shop()
    age = pl.col("ordered") - pl.col("at")
    inside = orders.join(log, on="user").filter(age >= timedelta(0), age < timedelta(window))
    sums = inside.group_by("user").agg(
        pl.col("amount").sum(),
        orders=pl.len(),
        paid=pl.col("amount").filter(pl.col("status") == "paid").sum(),
    )
    return log.join(sums, on="user", how="left").fill_null(0)


def effect(log=None, events=None, **keywords):
    log = shop()[0] if log is None else log
    events = shop()[1] if events is None else events
    keywords = {**CALL, "outcome": "amount", "window": "7d", **keywords}
    return ssi.direct_effect(log, events=events, **keywords)


def by_hand(**keywords):
    keywords = {"outcome": "amount", "treatment": "arm", "time": "at", **keywords}
    return ssi.direct_effect(per_user(), propensity=0.5, **keywords)


def count(result, code):
    return next(remark.n for remark in (*result.notes, *result.warnings) if remark.code == code)


PLAIN = {"lookback": "0d", "variance": "auto", "until": START + timedelta(21)}


@pytest.mark.parametrize(
    ("with_events", "joined"),
    [
        ({}, {}),
        ({"cap": 0.95}, {"cap": 0.95}),
        ({"metric": "quantile", "quantile": 0.8}, {"metric": "quantile", "quantile": 0.8}),
        ({"outcome": None}, {"outcome": "orders"}),
        ({"metric": "ratio"}, {"metric": "ratio", "denominator": "orders"}),
        (
            {
                "metric": "ratio",
                "where": {"status": "paid"},
                "denominator": {"outcome": "amount", "where": {}},
            },
            {"metric": "ratio", "outcome": "paid", "denominator": "amount"},
        ),
    ],
)
def test_every_metric_is_that_of_the_units_own_table(with_events, joined):
    ours, theirs = effect(**PLAIN, **with_events), by_hand(**joined)
    assert ours.n == USERS
    assert ours.estimate == pytest.approx(theirs.estimate, abs=0.05 * theirs.std_error)
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.02)
    assert ssi.Result.from_dict(json.loads(json.dumps(ours.to_dict()))) == ours


def test_the_pre_period_narrows_the_interval_unasked():
    adjusted, plain = effect(), effect(lookback="0d")
    assert near(adjusted, EFFECT, naive=2 * EFFECT)
    assert adjusted.std_error < 0.85 * plain.std_error
    assert not adjusted.warnings
    assert "covariates" not in adjusted.settings


def test_the_settings_repeat_the_run(tmp_path):
    for name, table in zip(("log", "orders"), shop(), strict=True):
        table.write_parquet(tmp_path / f"{name}.parquet")
    paths = tmp_path / "log.parquet", tmp_path / "orders.parquet"
    first = effect(*paths, outcome=None, aggregate="any", where={"status": {"paid"}})
    assert ssi.direct_effect(**json.loads(json.dumps(first.settings))) == first
    with pytest.raises(ssi.InputError, match="input"):
        first.report(paths[1])


@pytest.mark.parametrize("stand_in", [False, True])
def test_units_wait_until_the_events_reach_the_end_of_their_window(stand_in):
    log, orders = shop()
    stale = orders.filter(pl.col("ordered") < START + timedelta(11))
    mature = log.filter(pl.col("at") <= stale["ordered"].max() - timedelta(7))
    if stand_in:
        stale = stale.vstack(stale[:1].with_columns(ordered=datetime(2099, 1, 1)))
    result = effect(events=stale)
    assert result.n == mature.height
    assert result.left_out == {"an outcome that is still maturing": USERS - mature.height}
    assert result.estimate == pytest.approx(effect(mature).estimate, abs=0.05 * result.std_error)


def test_events_that_end_too_early_are_warned_of_where_no_unit_waits():
    stale = shop()[1].filter(pl.col("ordered") < START + timedelta(9))
    for keywords in ({"window": None}, {"until": START + timedelta(21)}):
        assert "events_end_early" in [w.code for w in effect(events=stale, **keywords).warnings]
        assert not effect(**keywords).warnings
    assert not effect(events=stale, window=None, until=START + timedelta(9)).warnings


def test_a_late_first_exposure_is_no_stray_while_events_still_come():
    log, _ = shop()
    burst = days(np.random.default_rng(1).exponential(0.02, USERS))

    def with_one_at(day):
        return log.with_columns(at=burst.scatter(0, START + timedelta(day)))

    result = effect(with_one_at(13), lookback="0d")
    assert result.n == USERS
    assert "stray_times" not in [warning.code for warning in result.warnings]
    with pytest.raises(ssi.InputError, match="1 stray time"):
        effect(with_one_at(400))


def test_looks_fall_due_as_the_events_arrive():
    log, orders = shop()

    def look(day):
        now = START + timedelta(day)
        so_far = log.filter(pl.col("at") < now), orders.filter(pl.col("ordered") < now)
        return effect(*so_far, planned="14d", looks=2, since=START)

    first, between, last = look(14.5), look(19), look(21)
    assert [each.look.number for each in (first, between, last)] == [1, 1, 2]
    assert (between.estimate, between.n) == (pytest.approx(first.estimate), first.n)
    assert not last.warnings
    with pytest.raises(ssi.InputError, match="need a window"):
        effect(planned="14d", window=None)


def test_one_table_of_typed_events_is_both_the_log_and_the_events():
    log, orders = shop()
    typed = pl.concat(
        [log.with_columns(kind=pl.lit("view")), orders.rename({"ordered": "at"})], how="diagonal"
    ).with_columns(pl.col("kind").fill_null("order"))
    call = {**CALL, "event_time": None, "outcome": "amount", "window": "7d"}
    expected = pytest.approx(effect().estimate)
    assert ssi.direct_effect(typed, where={"kind": "order"}, **call).estimate == expected
    with_arms = typed.with_columns(pl.col("arm").max().over("user"))
    filters = {"where": {"kind": "order"}, "exposure": {"kind": "view"}}
    assert ssi.direct_effect(with_arms, **filters, **call).estimate == expected


def test_a_left_join_that_repeats_users_is_summed_again():
    log, orders = shop()
    joined = log.join(orders, on="user", how="left", maintain_order="left")
    result = ssi.direct_effect(joined, **CALL, outcome="amount", aggregate="sum", window="7d")
    assert result.estimate == pytest.approx(effect().estimate)


def test_a_list_of_arms_with_no_times_counts_events_from_since():
    log = shop()[0]
    at_once = effect(log.with_columns(at=START))
    timeless = effect(log.drop("at"), time=None, since=START)
    assert timeless.estimate == pytest.approx(at_once.estimate, abs=0.05 * at_once.std_error)
    every_order = effect(log.drop("at"), time=None, window=None)
    assert count(every_order, "events_joined") == shop()[1].height
    with pytest.raises(ssi.InputError, match="not over until 2026-04-01"):
        effect(log.drop("at"), time=None, since=START, window="30d")


def test_attributes_supply_covariates_and_segments():
    log = shop()[0]
    users = log.select(id="user", plan=pl.format("p{}", pl.col("user") % 2), age=pl.col("user") % 7)
    users = users[10:].reverse()
    asked = {"covariates": ["age", "plan"], "segment": "plan"}
    result = effect(attributes=users, attribute_key="id", **asked)
    wide = log.join(users, left_on="user", right_on="id", how="left", maintain_order="left")
    expected = effect(wide, **asked)
    assert (result.estimate, result.segments) == (expected.estimate, expected.segments)
    assert count(result, "attributes") == 10
    twice = users.vstack(users[:1].with_columns(pl.col("age") + 1))
    with pytest.raises(ssi.InputError, match="In the attributes: 1 unit has several rows"):
        effect(attributes=twice, attribute_key="id", **asked)


def test_dropped_units_take_their_events_with_them():
    result = effect(drop_units=[3, "4"])
    assert (result.n, count(result, "dropped_units")) == (effect().n - 2, 2)


@pytest.mark.parametrize("in_database", [False, True])
def test_requests_and_their_orders_make_one_log(in_database):
    world = ssi.world("fleet")
    log = world.simulate(3000).with_row_index("request")
    arguments = {**world.arguments, "end": "dropped_off"}
    outcome, end = arguments["outcome"], arguments["end"]
    orders = log.filter(pl.col(end).is_not_null()).select("request", outcome, end).reverse()
    expected = ssi.long_run_effect(log, **arguments)
    with duckdb.connect() as connection:
        events = connection.from_arrow(orders.to_arrow()) if in_database else orders
        result = ssi.long_run_effect(
            log.drop(outcome, end), events=events, key="request", **arguments
        )
    assert (result.estimate, result.std_error) == (expected.estimate, expected.std_error)
    with pytest.raises(ssi.InputError, match=r"would count twice.* key"):
        ssi.long_run_effect(log.with_columns(user=1), events=orders, unit="user", **arguments)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"unit": None}, "unit .* or key"),
        ({"metric": "total"}, 'aggregate="sum"'),
        ({"outcome": None, "aggregate": "max"}, "needs outcome"),
        ({"where": "status = 'paid'"}, "not SQL"),
        ({"metric": "ratio", "denominator": {"agregate": "sum"}}, "Did you mean 'aggregate'"),
        ({"cluster": "local"}, "Leave out cluster"),
        ({"attribute_key": "id"}, "only with attributes"),
        ({"lookback": 28}, "span of time"),
    ],
)
def test_keywords_that_do_not_fit_events_are_refused(keywords, message):
    with pytest.raises(ssi.InputError, match=message):
        effect(**keywords)


FILE = """
format_version = 1
log = "{log}"
effect = "direct"
treatment = "arm"
unit = "user"
time = "at"
propensity = 0.5
window = "7d"
[metrics.revenue]
events = "{orders}"
event_time = "ordered"
outcome = "amount"
where = {{ status = "paid" }}
good = "up"
role = "goal"
[metrics.orders]
events = "{orders}"
event_time = "ordered"
aggregate = "count"
good = "up"
role = "guardrail"
margin = "5%"
[metrics.basket]
numerator = "revenue"
denominator = "orders"
good = "up"
role = "guardrail"
margin = "20%"
"""


@pytest.mark.parametrize("in_database", [False, True])
def test_an_experiment_file_gives_each_metric_its_events(in_database, tmp_path, run):
    folder = tmp_path / "test [1]"
    folder.mkdir()
    names = {"log": "log.csv", "orders": "orders.csv"}
    for table, name in zip(shop(), names.values(), strict=True):
        table.write_csv(folder / name)
    if in_database:
        with duckdb.connect(folder / "shop.duckdb") as connection:
            for table, name in zip(shop(), names, strict=True):
                connection.from_arrow(table.to_arrow()).create(name)
        names = {name: f"shop.duckdb::{name}" for name in names}
    path = folder / "experiment.toml"
    path.write_text(FILE.format(**names))

    card = ssi.run_experiment(path)
    paid = {"where": {"status": "paid"}}
    expected = [
        effect(**paid),
        effect(outcome=None),
        effect(**paid, metric="ratio", denominator={"where": None}),
    ]
    assert card.verdict == "launch"
    for metric, result in zip(card, expected, strict=True):
        assert metric.result.estimate == pytest.approx(result.estimate)
    assert "amount per event" in repr(card["basket"].result)
    kept = folder / names["orders"].partition("::")[0]
    assert "overwrite the input" in run(f"run '{path}' --report '{kept}'")[2]


def test_the_command_takes_events_and_a_filter(run):
    log, orders = shop()
    log.write_csv("log.csv")
    split = {"day": pl.col("ordered").dt.date(), "hour": pl.col("ordered").dt.time()}
    orders.with_columns(**split).write_csv("orders.csv")
    flags = (
        "direct log.csv --events orders.csv --outcome amount --treatment arm --unit user --time at "
        "--event-time day,hour --where status=paid --window 7d --propensity 0.5"
    )
    printed = json.loads(run(f"{flags} --json")[1])
    assert printed["estimate"] == pytest.approx(effect(where={"status": "paid"}).estimate)
    assert "overwrite the input" in run(f"{flags} --report orders.csv")[2]


def test_the_same_tables_give_the_same_digits():
    assert len({effect().estimate for _ in range(4)}) == 1
