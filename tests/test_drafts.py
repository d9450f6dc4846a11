"""The first draft of an experiment's file."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import hourly_log

import dml4ssi as ssi
from dml4ssi.simulate.rides import Fleet


def drafted(run, line):
    code, out, error = run(f"init {line} --out -")
    assert code == 0, error
    return tomllib.loads(out)


def anonymous(log):
    """With names that give nothing away."""
    return log.rename({name: f"c{'abcdefgh'[i]}" for i, name in enumerate(log.columns)})


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (
            lambda: ssi.world("marketplace", days=4).simulate(6000),
            {"effect": "global", "treatment": "arm", "time": "at", "market": "city"},
        ),
        (
            lambda: anonymous(ssi.world("marketplace", days=4).simulate(6000)),
            {"effect": "global", "treatment": "ce", "time": "ca", "market": "cb"},
        ),
        (
            lambda: anonymous(ssi.world("visits", users=300).simulate(3000)),
            {"effect": "direct", "treatment": "cd", "unit": "cb", "state": ["cc"]},
        ),
        (
            lambda: Fleet().draw(None, 3000, np.random.default_rng(0)),
            {"effect": "long-run", "treatment": "d", "end": "dropped_off", "state": ["idle"]},
        ),
        (lambda: ssi.world("rental").simulate(20_000), {"effect": "long-run", "treatment": "d"}),
        (
            lambda: ssi.world("paper-direct").simulate(500).sort("d"),
            {"effect": "direct", "variance": "iid"},
        ),
    ],
)
def test_the_roles_and_the_effect_are_guessed(run, draw, expected):
    draw().write_csv("log.csv")
    assert expected.items() <= drafted(run, "log.csv").items()


def test_a_draft_runs_from_anywhere_and_gives_no_verdict_until_it_is_checked(run):
    Path("plans").mkdir()
    assert run("init rides.csv --out plans/test.toml")[0] == 0
    text = Path("plans/test.toml").read_text("utf-8")
    for key in ("effect", "treatment", "time", "state", "propensity", "good", "role"):
        assert re.search(rf"(?m)^{key} = .*# guess", text), key
    assert run("run plans/test.toml")[1].startswith("CANNOT TELL. The experiment file is still a")
    Path("plans/test.toml").write_text(text.replace("draft = true", ""), "utf-8")
    assert ssi.run_experiment("plans/test.toml").verdict == "do not launch"  # as fares fall
    assert "exists already" in run("init rides.csv --out plans/test.toml")[2]
    assert "overwrite the input" in run("init rides.csv --out rides.csv")[2]


def test_a_raw_export(run):
    log = hourly_log()
    name = 'Dur\u00e9e "livraison"\u202e\\ min.'
    export = pd.DataFrame(
        {
            "order id": np.arange(len(log)),
            "Jour": log["at"].dt.strftime("%d/%m/%Y"),
            "Heure": log["at"].dt.strftime("%T"),
            "Groupe": log["d"].map({0: "old", 1: "new\x1b[0m"}).mask(log.index == 5),
            name: log["y"],
        }
    )
    title = "Weekly export of all the orders in the city\n\n"
    Path("log.csv").write_text(title + export.to_csv(sep=";", decimal=",", index=False), "utf-8")
    found = drafted(run, "log.csv")
    assert found["time"] == ["Jour", "Heure"] and found["drop_missing"]
    assert (found["treated"], found["control"], [*found["metrics"]]) == (
        "new\x1b[0m",
        "old",
        [name],
    )
    assert run("init log.csv --out -")[1].replace("\n", "").isprintable()
    assert ssi.run_experiment(found)[name].result.estimate == pytest.approx(-1, abs=0.4)


def test_every_format_gives_the_same_draft(run, rides):
    rides.to_excel("log.xlsx", index=False, engine="xlsxwriter")
    rides.to_stata("log.dta", write_index=False)
    rides.assign(tags=[["a"]] * 600).to_json(
        "log.jsonl", orient="records", lines=True, date_format="iso"
    )
    pl.from_pandas(rides).with_columns(tags=pl.lit(["a"])).write_parquet("log", partition_by="zone")
    expected = drafted(run, "rides.csv")
    for name in ("log.xlsx", "log.dta", "log.jsonl", "log"):
        assert drafted(run, name) == {**expected, "log": name}


def test_a_row_of_totals_and_a_column_about_the_past_are_no_outcomes(run, rides):
    text = rides.assign(recent_fare=rides["km"]).to_csv(index=False)
    Path("log.csv").write_text(f"{text}Total,,,,,,{rides['fare'].sum()},\n")
    found = drafted(run, "log.csv")
    assert (found["time"], found["drop_missing"], [*found["metrics"]]) == ("at", True, ["fare"])


def test_unclear_dates_are_asked_about_and_the_answer_is_kept(run, rides):
    rides.to_csv("log.csv", index=False, date_format="%d/%m/%Y %H:%M")
    assert "--date-order" in run("init log.csv")[2]
    assert drafted(run, "log.csv --date-order dmy")["date_order"] == "dmy"


def test_what_cannot_be_guessed_is_left_open(run, rides):
    rides[["at", "fare"]].to_csv("log.csv", index=False)
    assert "treatment" not in drafted(run, "log.csv")
    rides[["at", "discount"]].to_csv("log.csv", index=False)
    assert "metrics" not in drafted(run, "log.csv")
    rides.astype({"fare": str}).replace(str(rides["fare"][9]), "12 EUR?").to_csv(
        "log.csv", index=False
    )
    assert [*drafted(run, "log.csv")["metrics"]] == ["fare"]


def test_a_draft_does_not_say_that_a_metric_wins_or_loses(run):
    log = ssi.world("paper-direct").simulate(1500).select("y", "d")
    arm = pl.when(pl.col("d") == 0).then(pl.lit("control"))
    arms = arm.otherwise(pl.format("offer {}", pl.int_range(pl.len()) % 2))
    log.select("y", arm=arms).write_csv("log.csv")
    run("init log.csv")
    printed = run("run experiment.toml --report card.html")[1]
    card = ssi.run_experiment("experiment.toml")
    for text in (printed, Path("card.html").read_text("utf-8"), json.dumps(card.to_dict())):
        assert "not judged" in text
        assert not re.search(r"\bwins\b|\bloses\b|'launch'|\"launch\"|status\": \"passed", text)
    assert "still a draft" in card.reason
    assert ssi.Scorecard.from_dict(card.to_dict()) == card
    assert all(metric.result.ci_lower > 0 for metric in card)


@pytest.mark.parametrize("log_has_arms", [False, True])
def test_a_schedule_may_have_column_names_of_its_own(run, log_has_arms):
    orders = ssi.world("marketplace", markets=3, days=4).simulate(6000)
    blocks = orders.group_by("city", window_start=pl.col("at").dt.truncate("1h")).first()
    blocks.select("window_start", region="city", variant="arm").write_csv("assignments.csv")
    kept = orders.select("at", "city", "minutes", variant="arm")
    (kept if log_has_arms else kept.drop("variant")).write_csv("orders.csv")
    keys = drafted(run, "orders.csv assignments.csv")
    result = ssi.run_experiment({**keys, "carryover": "20m"})["minutes"].result
    design = ssi.Switchback(schedule=blocks.select("city", "arm", start="window_start"))
    columns = {"outcome": "minutes", "treatment": "arm", "time": "at", "market": "city"}
    expected = ssi.global_effect(orders, **columns, design=design, carryover="20m")
    assert result.estimate == pytest.approx(expected.estimate)


def shop():
    """Exposures, and orders whose only amount with decimals is the money."""
    rng, users = np.random.default_rng(0), 1500
    start, arm = pd.Timestamp("2026-05-04"), rng.choice(["control", "treatment"], users)
    seen = start + pd.to_timedelta(rng.integers(14 * 86_400, size=users), "s")
    exposures = pd.DataFrame({"visitor_key": range(users), "seen": seen, "variant": arm})
    buyer = np.repeat(range(users), rng.poisson(3 * rng.gamma(0.7, size=users)))
    placed = seen[buyer] + pd.to_timedelta(rng.integers(9 * 86_400, size=len(buyer)), "s")
    amounts = {"total": rng.gamma(3, 9, len(buyer)).round(2), "n": rng.integers(1, 5, len(buyer))}
    return exposures, pd.DataFrame({"visitor_key": buyer, "placed": placed, **amounts})


def test_every_amount_of_the_events_is_drafted_or_offered(run):
    for name, table in zip(("exposures.csv", "baskets.csv"), shop(), strict=True):
        table.to_csv(name, index=False)
    assert next(iter(drafted(run, "exposures.csv baskets.csv")["metrics"])) == "total"
    assert "# [metrics.n]" in run("init exposures.csv baskets.csv --out -")[1]


def test_rows_that_a_join_repeated_are_no_switchback(run):
    exposures, orders = shop()
    exposures.merge(orders.drop(columns="n"), how="left").to_csv("log.csv", index=False)
    keys = drafted(run, "log.csv")
    assert (keys["effect"], keys["unit"]) == ("direct", "visitor_key")
    assert {"aggregate": "sum", "event_time": "placed"}.items() <= keys["metrics"]["total"].items()


def test_only_the_exposures_of_a_stream_need_have_an_arm(run):
    exposures, orders = shop()
    rows = [exposures.assign(event="$started"), orders.assign(event="purchase", seen=orders.placed)]
    stream = pd.concat(rows).rename(columns={"visitor_key": "distinct_id"}).sort_values("seen")
    stream.drop(columns=["placed", "n"]).to_csv("log.csv", index=False)
    keys = drafted(run, "log.csv")
    assert (keys["unit"], keys["exposure"]) == ("distinct_id", {"event": "$started"})
    assert "drop_missing" not in keys
    assert ssi.run_experiment(keys)["purchase"].result.n == len(exposures)


def test_a_log_of_several_experiments_leaves_open_which(run):
    exposures, orders = shop()
    other = exposures.assign(variant=np.roll(exposures["variant"], 1), experiment="search")
    pd.concat([exposures.assign(experiment="checkout"), other]).to_csv("log.csv", index=False)
    orders.to_csv("orders.csv", index=False)
    text = run("init log.csv orders.csv --out -")[1]
    assert "treatment" not in tomllib.loads(text)
    choice = r"# (treatment = .*\n)# (exposure = .*checkout.*)"
    card = ssi.run_experiment(tomllib.loads(re.sub(choice, r"\1\2", text)))
    assert card["total"].result.n_treated == (exposures["variant"] == "treatment").sum()


def test_rows_from_before_the_arms_are_the_pre_period(run):
    log = ssi.world("visits", users=300).simulate(3000).select("at", "user", "d", "price")
    start = log["at"][1500].replace(hour=0, minute=0, second=0, microsecond=0)
    log.with_columns(d=pl.when(pl.col("at") >= start).then("d")).write_csv("log.csv")
    keys = drafted(run, "log.csv")
    assert (keys["since"], keys.get("drop_missing")) == (str(start.date()), None)
    assert ssi.run_experiment(keys)["price"].result.narrowing > 0
