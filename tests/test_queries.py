"""Logs in a real DuckDB database, and other tables that are yet to be fetched."""

import duckdb
import ibis
import numpy as np
import pyarrow.dataset
import pytest
from helpers import RIDES, ZERO, same_answer

import dml4ssi as ssi

HOW = {**RIDES, "time": "at", "propensity": "chance"}
# A column that fails whenever it is worked out.
TRAPPED = "select *, case when km > 0 then error('fetched') end::int as secret from rides"


@pytest.fixture
def database(rides, tmp_path):
    with duckdb.connect(tmp_path / "shop.duckdb") as connection:
        connection.from_df(rides).create("rides")
        connection.execute(f"create view trapped as {TRAPPED}")
    with duckdb.connect(tmp_path / "shop.duckdb", read_only=True) as connection:
        yield connection


@pytest.mark.parametrize(
    "table",
    [lambda db: db.sql(TRAPPED), lambda db: ibis.duckdb.from_connection(db).table("trapped")],
    ids=["duckdb", "ibis"],
)
def test_only_the_columns_used_are_fetched(database, rides, table):
    source = table(database)
    assert same_answer(ssi.direct_effect(source, **HOW), ssi.direct_effect(rides, **HOW))
    with pytest.raises(ssi.InputError, match=r"query behind the table failed: .*fetched"):
        ssi.direct_effect(source, **{**HOW, "covariates": "secret"})
    with pytest.raises(ssi.InputError, match="Did you mean 'fare'"):
        ssi.direct_effect(source, **{**HOW, "outcome": "fair"})
    how = {"score": lambda rows: rows["fare"], "columns": "fare", "time": "at"}
    assert ssi.score_effect(source, **how).estimate == pytest.approx(rides["fare"].mean())


def test_a_databases_own_types_and_names(database, rides):
    source = database.sql(
        """select "at"::timestamptz as "At", fare::decimal(18, 9) as "fare.net $", uuid() as id,
        discount::boolean as "the ""offer"" arm", zone::enum('north', 'south', 'west') as "Zone 1",
        drivers, chance, [km] as nested, interval 1 day as wait from rides"""
    )
    how = {**HOW, "covariates": "zone", "outcome_learner": ZERO}
    names = {"outcome": "fare.net $", "treatment": 'the "offer" arm', "covariates": "zone_1"}
    assert same_answer(ssi.direct_effect(source, **how | names), ssi.direct_effect(rides, **how))


def test_a_scorecard_runs_its_query_once(database):
    seen = []

    def noted(fare):
        seen.append(len(fare))
        return fare

    database.create_function("noted", noted, ["double"], "double", type="arrow", side_effects=True)
    source = database.sql("select * replace (noted(fare) as fare) from trapped")
    goal = {"outcome": "fare", "good": "down", "role": "goal"}
    keys = {k: v for k, v in HOW.items() if k != "outcome"} | {"effect": "direct"}
    keys |= {"format_version": 1, "metrics": {"fare": goal, "capped": {**goal, "cap": 0.9}}}
    assert ssi.run_experiment(keys, log=source).verdict == "launch"
    assert np.sum(seen) == 600


def test_without_times_the_order_is_noted(database):
    result = ssi.direct_effect(database.table("rides"), **{**HOW, "time": None})
    assert "order in which the query returned them" in " ".join(result.notes)


def test_an_arrow_data_set(rides, tmp_path):
    rides.to_parquet(tmp_path / "rides.parquet")
    how = {**HOW, "outcome_learner": ZERO}
    source = pyarrow.dataset.dataset(tmp_path)
    assert same_answer(ssi.direct_effect(source, **how), ssi.direct_effect(rides, **how))


def test_a_database_file_is_refused_with_the_way_to_read_it(database, tmp_path):
    with pytest.raises(ssi.InputError, match="DuckDB database, not a table"):
        ssi.direct_effect(tmp_path / "shop.duckdb", **HOW)
