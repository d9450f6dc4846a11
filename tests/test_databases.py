"""Tables in a DuckDB file, named wherever a path is taken."""

import subprocess
import sys

import duckdb
import numpy as np
import polars as pl
import pytest

import dml4ssi as ssi
from dml4ssi.cluster.chunks import _list_chunks
from dml4ssi.read.database import database_table, opened, tables_in
from dml4ssi.read.files import files_behind
from dml4ssi.read.table import column_names, load_table

AWKWARD = 'x"; drop table orders; --::[1]'
HOW = {"outcome": "y", "treatment": "d", "time": "at", "propensity": 0.5}


def write(path, **tables):
    with duckdb.connect(path) as connection:
        for name, frame in tables.items():
            connection.from_arrow(frame.to_arrow()).create(name)
    return path


@pytest.fixture(scope="module")
def orders():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=300)
    return pl.DataFrame({"at": np.arange(300), "d": d, "y": d + rng.normal(size=300)})


@pytest.fixture(scope="module")
def warehouse(tmp_path_factory, orders):
    path = write(tmp_path_factory.mktemp("it's [here]") / "warehouse.duckdb", orders=orders)
    with duckdb.connect(path) as connection:
        connection.execute(
            "create schema sales; create schema old;"
            'create view sales.early as select * from orders where "at" < 10;'
            "create table sales.twice as select 1 a; create table old.twice as select 2 a;"
            'create table "x""; drop table orders; --::[1]" as select 7 seven;'
            "create table gone as select 1 a; create view broken as from gone; drop table gone"
        )
    return path


def test_a_named_table_gives_what_its_rows_give(warehouse, orders):
    named, plain = (ssi.direct_effect(log, **HOW) for log in (f"{warehouse}::orders", orders))
    assert (named.estimate, named.std_error) == (plain.estimate, plain.std_error)
    assert column_names([f"{warehouse}::orders"]) == ["at", "d", "y"]


@pytest.mark.parametrize(
    ("name", "rows"),
    [("main.ORDERS", 300), ("sales.early", 10), ("early", 10), ("old.twice", 1), (AWKWARD, 1)],
)
def test_names_are_looked_up_in_the_catalog(warehouse, name, rows):
    with opened(f"{warehouse}::{name}") as (relation,):
        assert len(relation.fetchall()) == rows


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("::order", "Did you mean 'orders'"),
        ("::orders where d = 1", "There is no table"),
        ("::twice", "could be 'old.twice', 'sales.twice'"),
        ("::broken", "If it is a view"),
        ("", "It holds 6 tables: 'broken', 'orders'"),
        ("x::orders", "Did you mean 'warehouse.duckdb'|No file matches"),
    ],
)
def test_a_name_that_is_not_one_table_is_refused(warehouse, name, message):
    with pytest.raises(ssi.InputError, match=message):
        load_table(f"{warehouse}{name}", ["y"])


def test_a_bare_file_is_known_by_its_bytes_and_other_sources_are_left_alone(tmp_path, orders):
    path = write(tmp_path / "export.db", orders=orders)
    assert database_table(path) == (path, "orders")
    assert tables_in(path) == ["orders"]
    orders.write_csv(csv := tmp_path / "a::b.csv")
    assert [database_table(each) for each in (csv, orders, None, "absent.csv")] == [None] * 4
    assert load_table(csv, ["y"]).frame.height == 300
    with pytest.raises(ssi.InputError, match="as a DuckDB database"):
        load_table(f"{csv}::orders", ["y"])
    with pytest.raises(ssi.InputError, match="cannot be stacked"):
        load_table([csv, f"{path}::orders"], ["y"])


def test_files_share_one_connection_that_neither_writes_nor_downloads(warehouse, tmp_path, orders):
    other = write(tmp_path / "other.duckdb", users=orders.head(5))
    with opened(f"{warehouse}::orders", other, orders, f"{warehouse}::early") as sources:
        left, right, frame, _ = sources
        assert frame is orders
        assert len(left.join(right, '"at"').fetchall()) == 5
        assert load_table(f"{warehouse}::early", ["y"]).frame.height == 10  # opened meanwhile
        setting = left.limit(1).select("current_setting('autoinstall_known_extensions')")
        assert setting.fetchall() == [(False,)]
        with pytest.raises(duckdb.Error, match="read-only"):
            left.create("source_1.main.copy")
    duckdb.connect(other).close()  # which a lock would prevent


def test_a_file_that_is_open_for_writing_is_refused_with_a_remedy(tmp_path, orders):
    path = write(tmp_path / "busy.duckdb", orders=orders)
    hold = "import duckdb, sys; c = duckdb.connect(sys.argv[1]); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ssi.InputError, match="close it there"):
            load_table(f"{path}::orders", ["y"])
        holder.communicate(b"\n")
    with duckdb.connect(path) as own:
        with pytest.raises(ssi.InputError, match=r"connection\.table"):
            load_table(f"{path}::orders", ["y"])
        assert load_table(own.table("orders"), ["y"]).frame.height == 300
    with duckdb.connect(path, read_only=True):
        assert load_table(f"{path}::orders", ["y"]).frame.height == 300


def test_without_duckdb_the_extra_is_named(warehouse, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(ssi.InputError, match=r"dml4ssi\[duckdb\]"):
        load_table(f"{warehouse}::orders", ["y"])


def test_the_database_is_neither_written_over_nor_sent_to_a_cluster(warehouse):
    assert files_behind(f"{warehouse}::orders") == [warehouse]
    with pytest.raises(ssi.InputError, match="On a cluster"):
        _list_chunks(f"{warehouse}::orders", columns=3)


def test_an_experiment_file_names_a_table_from_its_own_folder(tmp_path, orders):
    folder = tmp_path / "test [2]"
    folder.mkdir()
    with duckdb.connect(write(folder / "w.duckdb", orders=orders)) as connection:
        connection.execute('alter table orders rename to "orders [eu]"')
    (folder / "e.toml").write_text(
        'format_version = 1\nlog = "w.duckdb::orders [eu]"\neffect = "direct"\ntreatment = "d"\n'
        'time = "at"\npropensity = 0.5\n[metrics.y]\ngood = "up"\nrole = "goal"\n'
    )
    assert ssi.run_experiment(folder / "e.toml").verdict == "launch"
