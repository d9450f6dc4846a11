"""Drafts of generated exports, of several tables, and of what the user has answered."""

import tomllib
from itertools import cycle
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import dml4ssi as ssi
from dml4ssi.decision.drafting import sources
from dml4ssi.decision.experiment import read_experiment
from dml4ssi.read import pieces
from evidence.drafts import WRONG, as_given, blocks_of, drafted, grade, right_choices, taking
from evidence.shapes import DAY, SHAPES, STYLES, amounts, stamps, write_case

USERS = 400


@pytest.fixture
def tables(run):
    """Write exposures.csv and orders.csv, whose order ids overlap the user ids by chance."""
    rng = np.random.default_rng(0)
    exposures = pl.DataFrame(
        {
            "uid": np.arange(USERS) + 1,
            "variant": rng.choice(["control", "new"], USERS),
            "seen": stamps(rng.integers(14 * DAY, size=USERS)),
            "flag": rng.integers(2, size=USERS),
        }
    )
    orders = exposures[rng.integers(USERS, size=250)].select(
        shopper="uid", placed=pl.col("seen") + pl.duration(days=1), amount=amounts(rng, 250)
    )
    orders = orders.with_row_index("id", 1)
    exposures.write_csv("exposures.csv")
    orders.write_csv("orders.csv")
    return exposures, orders


def keys_of(run, line):
    code, out, error = run(f"init {line} --out -")
    assert code == 0, error
    return tomllib.loads(out)


def draft_of(log):
    log.write_csv("log.csv")
    return drafted("log.csv")


@pytest.mark.parametrize(("shape", "style"), [*zip(SHAPES, cycle(STYLES[1:]))])
def test_no_draft_is_wrong_and_every_offer_makes_a_sound_file(shape, style, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = as_given(write_case(shape, style, 0, ".", size=600))
    text = drafted(".", date_order="dmy")
    assert grade(text, case) != WRONG
    questions, offers = blocks_of(text)
    choices = right_choices(text, case)
    for offer in offers:
        read_experiment(keys := taking(text, *choices, offer))
        assert not any(repr(name) in repr(keys) for name in case.never)
    if questions:
        with pytest.raises(ssi.InputError):
            ssi.run_experiment(taking(text))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_offers_run(shape, tmp_path, monkeypatch):
    """All at once, which is quicker. `python -m evidence.coverage offers` runs each alone."""
    monkeypatch.chdir(tmp_path)
    case = as_given(write_case(shape, "English", 1, ".", size=400))
    text = drafted(".", date_order="dmy")
    assert grade(text, case) != WRONG
    offers = blocks_of(text)[1]
    card = ssi.run_experiment(taking(text, *right_choices(text, case), *offers))
    assert len(offers) > 0 and all(metric.result for metric in card)


def test_the_key_is_found_by_its_values_and_the_draft_gives_the_joined_result(run, tables):
    exposures, orders = tables
    found = keys_of(run, "orders.csv exposures.csv")
    assert (found["log"], found["unit"]) == ("exposures.csv", "uid")
    assert found["metrics"]["amount"]["event_key"] == "shopper"
    spend = np.bincount(orders["shopper"] - 1, orders["amount"], USERS)
    is_new = (exposures["variant"] == "new").to_numpy()
    estimate = ssi.run_experiment(found)["amount"].result.estimate
    assert estimate == pytest.approx(spend[is_new].mean() - spend[~is_new].mean(), abs=0.3)


def test_parts_are_stacked_but_refunds_are_not_orders(run, tables):
    exposures, orders = tables
    Path("all/orders").mkdir(parents=True)
    exposures[:200].write_csv("all/march.csv")
    exposures[200:].write_csv("all/april.csv")
    orders[:100].write_csv("all/orders/1.csv")
    orders[100:].write_csv("all/orders/2.csv")
    orders[:40].write_csv("all/refunds.csv")
    text = drafted("all")
    found = taking(text, blocks_of(text)[1][-1])
    assert found["log"] == ["all/april.csv", "all/march.csv"]
    assert [(m["events"], m["good"], m["role"]) for m in found["metrics"].values()] == [
        ("all/orders", "up", "goal"),
        ("all/orders", "up", "goal"),
        ("all/refunds.csv", "down", "guardrail"),
    ]


def test_the_tables_of_a_database(run, tables):
    with pytest.importorskip("duckdb").connect("shop.duckdb") as connection:
        for name in ("exposures", "orders"):
            connection.execute(f"create table {name} as from '{name}.csv'")
    Path("plans").mkdir()
    run("init shop.duckdb --out plans/test.toml")
    found = tomllib.loads(Path("plans/test.toml").read_text("utf-8"))
    assert found["log"] == "../shop.duckdb::exposures"
    assert found["metrics"]["amount"]["events"] == "../shop.duckdb::orders"


def test_only_the_log_is_read_whole(run, tables, monkeypatch):
    exposures, orders = tables
    exposures.sort("variant").write_parquet("exposures.parquet")
    orders.write_parquet("orders.parquet")
    expected = keys_of(run, "exposures.parquet orders.parquet")
    for module in (pieces, sources):
        monkeypatch.setattr(module, "PIECE_ROWS", 150)
    whole, load_table = [], sources.load_table
    monkeypatch.setattr(
        sources, "load_table", lambda path, *rest: whole.append(path) or load_table(path, *rest)
    )
    assert keys_of(run, "exposures.parquet orders.parquet") == expected
    assert whole == ["exposures.parquet"]


def test_answers_override_guesses_and_are_not_marked(run, tables):
    answers = "--treatment FLAG --outcome amount --unit uid --time seen"
    lines = run(f"init exposures.csv orders.csv {answers} --out -")[1].splitlines()
    assert {'treatment = "flag"', 'unit = "uid"', 'time = "seen"', "[metrics.amount]"} <= {*lines}
    assert "Did you mean 'amount'" in run("init exposures.csv orders.csv --outcome amont")[2]
    assert "2 to 12 arms" in run("init exposures.csv orders.csv --treatment uid")[2]
    assert "log's own column" in run("init exposures.csv orders.csv --unit shopper")[2]


def test_two_values_make_no_arm_and_the_command_says_what_is_open(run, tables):
    log = tables[0].select("flag", other=pl.col("variant") == "new", revenue=pl.col("uid") / 7)
    log.write_csv("log.csv")
    assert "It leaves open the arm" in run("init log.csv")[1]
    assert run("run experiment.toml")[0] == 2
    text = Path("experiment.toml").read_text("utf-8")
    (choices,) = blocks_of(text)[0]
    assert {taking(text, choice)["treatment"] for choice in choices} == {"flag", "other"}


def test_a_column_that_is_not_balanced_is_no_rival(tables):
    age = np.arange(USERS) % 60 + 18
    log = tables[0].select(bucket="flag", age=age, cohort=(age > 47) * 1, revenue=age / 7)
    assert taking(draft_of(log))["treatment"] == "bucket"
    assert "treatment" not in taking(draft_of(log.drop("age")))


@pytest.mark.parametrize(("name", "filled"), [("revenue", 0), ("rating", None)])
def test_blank_outcomes_are_never_dropped_unasked(tables, name, filled):
    """Not even where a row has no arm, which only drop_missing can leave out."""
    uid = pl.col("uid")
    log = tables[0].select(
        pl.when(uid != 3).then("variant"), pl.when(uid % 3 == 0).then(uid / 9).alias(name)
    )
    text = draft_of(log)
    found = taking(text)
    assert found["metrics"][name].get("fill_missing") == filled
    assert ("drop_missing" in found) == (filled is not None)
    assert ("# fill_missing = 0" in text) == (filled is None)


def test_what_the_arm_may_have_moved_is_no_covariate(tables):
    uid = pl.col("uid")
    log = tables[0].select(
        "variant",
        past_spend=uid / 3,
        last_device=uid % 2,
        pages=uid % 9,
        revenue=uid / 7,
        site=pl.col("variant").replace({"control": "v1.example", "new": "v2.example"}),
    )
    text = draft_of(log)
    assert taking(text, *blocks_of(text)[1])["covariates"] == ["past_spend"]


def test_a_launch_on_a_date_gets_no_effect(tables):
    log = tables[0].select("seen", treated=pl.col("seen") > pl.median("seen"), y=pl.col("uid") / 7)
    text = draft_of(log)
    assert "effect" not in taking(text) and "interrupted time series" in text.replace("\n#", "")
