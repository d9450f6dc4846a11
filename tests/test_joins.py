"""The joined table is what plain SQL gives, from frames, from files and inside a database."""

from datetime import datetime, timedelta
from itertools import product

import duckdb
import numpy as np
import polars as pl
import pytest

import dml4ssi as ssi
from dml4ssi.analysis.joining import with_joins
from dml4ssi.effects.direct import direct_request
from dml4ssi.joins import backends
from dml4ssi.keywords.effects import DIRECT
from dml4ssi.read import pieces
from dml4ssi.read.formats import delimited

START = datetime(2026, 3, 2)
SQL = {
    "sum": "sum(amount)",
    "count": "count(amount)",
    "any": "max((amount <> 0)::int)",
    "mean": "avg(amount)",
    "max": "max(amount)",
}


def joined(log, **keywords):
    request, _ = direct_request(log, DIRECT.with_defaults({"treatment": "arm", **keywords}))
    return with_joins(request)


def hours(values):
    return pl.Series([START + timedelta(hours=float(value)) for value in values])


def tables(seed, users=60):
    """Units are exposed several times. Many events fall on a boundary, and some match no unit."""
    rng = np.random.default_rng(seed)
    user = rng.integers(users, size=3 * users)
    exposures = pl.DataFrame(
        {
            "user": user,
            "at": hours(6 * rng.integers(-4, 40, len(user))),
            "arm": np.array(["control", "treatment"])[user % 2],
        }
    )
    count = 25 * users
    events = pl.DataFrame(
        {
            "customer": rng.integers(5, users + 8, size=count),
            "ordered": hours(6 * rng.integers(-150, 70, count)),
            "amount": rng.integers(-3, 5, count) / 2,
            "status": rng.choice(["paid", "sent", "void"], count),
        }
    )
    return exposures, events


def question(seed):
    rng = np.random.default_rng([seed, 1])

    def maybe(value):
        return value if rng.random() < 0.6 else None

    return {
        "aggregate": [*SQL][seed % 5],
        "window": maybe(f"{rng.integers(1, 6)}d"),
        "where": maybe({"status": ["paid", "Sent"]}),
        "since": maybe(START),
        "until": maybe(START + timedelta(days=9)),
        "lookback": maybe("10d"),
    }


def reference(exposures, events, asked, whole_dates):
    """One subquery for each unit and period."""
    since, until = asked["since"] or datetime(1900, 1, 1), asked["until"] or datetime(2100, 1, 1)
    window, lookback = (asked["window"] or "9999d")[:-1], (asked["lookback"] or "28d")[:-1]
    grain = "day" if whole_dates else "second"
    status = "status in ('paid', 'sent')" if asked["where"] else "true"
    of_unit = f"select {SQL[asked['aggregate']]} from events where customer = u and {status}"
    query = f"""
        with units as (
            select "user" as u, min("at") filter ("at" >= $since and "at" < $until) as first_at,
                date_trunc('{grain}', first_at) as t, date_trunc('{grain}', min("at")) as earliest
            from exposures group by 1
        )
        select u, first_at,
            coalesce(({of_unit} and ordered >= t and ordered < t + interval {window} day
                and ordered < $until), 0)::double as y,
            coalesce(({of_unit} and ordered < earliest
                and ordered >= earliest - interval {lookback} day), 0)::double as x
        from units where first_at is not null order by u
    """
    with duckdb.connect() as connection:
        connection.register("exposures", exposures.to_arrow())
        connection.register("events", events.to_arrow())
        return connection.sql(query, params={"since": since, "until": until}).pl()


def as_frame(frame, path, connection):
    return frame


def as_lazy_frame(frame, path, connection):
    return frame.lazy()


def as_data_set(frame, path, connection):
    from pyarrow.dataset import dataset

    return dataset(frame.to_arrow())


def as_csv(frame, path, connection):
    frame.write_csv(path.with_suffix(".csv"))
    return path.with_suffix(".csv")


def as_parquet_files(frame, path, connection):
    path.mkdir()
    for number, part in enumerate(frame.iter_slices(frame.height // 3)):
        part.write_parquet(path / f"part-{number}.parquet")
    return path


def as_duckdb(frame, path, connection):
    return connection.from_arrow(frame.to_arrow())


def as_ibis(frame, path, connection):
    import ibis

    connection.from_arrow(frame.to_arrow()).create(path.name)
    return ibis.duckdb.from_connection(connection).table(path.name)


def as_text_in_duckdb(frame, path, connection):
    return connection.from_arrow(frame.cast(pl.String).to_arrow())


KINDS = [as_frame, as_csv, as_parquet_files, as_duckdb, as_ibis, as_text_in_duckdb]
PAIRS = [*product(KINDS, KINDS), (as_lazy_frame, as_data_set), (as_data_set, as_lazy_frame)]
JOIN = {"unit": "user", "time": "at", "event_key": "customer", "event_time": "ordered"}


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 170)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 3000)


def by_user(request, *names):
    frame = request.table.frame
    return frame.select(pl.col("user").cast(pl.Int64), *names).sort("user")


@pytest.mark.parametrize("seed", range(len(PAIRS)))
def test_the_joined_table_is_that_of_plain_sql(seed, tmp_path, small_pieces):
    exposures, events = tables(seed)
    asked, whole_dates = question(seed), seed % 4 == 3
    if whole_dates:
        events = events.with_columns(pl.col("ordered").dt.date())
    expected = reference(exposures, events, asked, whole_dates)
    with duckdb.connect() as connection:
        log = PAIRS[seed][0](exposures, tmp_path / "exposures", connection)
        orders = PAIRS[seed][1](events, tmp_path / "orders", connection)
        request = joined(log, events=orders, outcome="amount", **JOIN, **asked)
    first_at = pl.col("at").cast(pl.String).str.to_datetime(time_unit="us")
    table = by_user(request, first_at, "amount", "amount before exposure")
    assert table["user"].to_list() == expected["u"].to_list()
    assert table["at"].to_list() == expected["first_at"].to_list()
    np.testing.assert_allclose(table["amount"], expected["y"], atol=1e-12)
    np.testing.assert_allclose(table["amount before exposure"], expected["x"], atol=1e-12)

    passing = events.filter(pl.col("status") != "void") if asked["where"] else events
    strangers = passing.filter(~pl.col("customer").is_in(expected["u"].implode())).height
    assert [n.n for n in request.table.notes if n.code == "unmatched_events"] == [strangers]


def in_zone(zone):
    return lambda time: time.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


CLOCKS = {
    "two zones": (in_zone("Asia/Tokyo"), in_zone("America/Chicago"), None),
    "a stated zone": (
        in_zone("UTC"),
        lambda time: in_zone("Asia/Tokyo")(time).dt.replace_time_zone(None),
        "Asia/Tokyo",
    ),
    "epoch seconds": (in_zone("UTC"), lambda time: time.dt.epoch("s"), None),
    "epoch nanoseconds": (lambda time: time.dt.epoch("ms"), lambda time: time.dt.epoch("ns"), None),
}


@pytest.mark.parametrize("kind", [as_parquet_files, as_duckdb, as_ibis])
@pytest.mark.parametrize("clocks", CLOCKS)
def test_the_same_moments_join_alike_however_they_are_written(clocks, kind, tmp_path):
    exposures, events = tables(40)
    asked = {**question(0), "window": "2d", "since": START, "until": START + timedelta(days=9)}
    expected = reference(exposures, events, asked, whole_dates=False)
    of_log, of_events, zone = CLOCKS[clocks]
    asked |= {name: f"{asked[name].isoformat()}Z" for name in ("since", "until")}
    with duckdb.connect() as connection:
        log = kind(exposures.with_columns(of_log(pl.col("at"))), tmp_path / "log", connection)
        orders = events.with_columns(of_events(pl.col("ordered")))
        orders = kind(orders, tmp_path / "orders", connection)
        request = joined(log, events=orders, outcome="amount", time_zone=zone, **JOIN, **asked)
    table = by_user(request, "amount", "amount before exposure")
    assert table.rows() == expected.select("u", "y", "x").rows()
    assert "rows_fetched" not in [note.code for note in request.table.notes]


@pytest.mark.parametrize("kind", [as_frame, as_duckdb])
def test_dates_are_those_of_the_exposures_own_clock(kind, tmp_path):
    late = datetime(2026, 3, 3, 4)  # in UTC; in Chicago it is still the second
    log = pl.DataFrame({"user": [1, 2], "at": [late, late], "arm": [0, 1]})
    days = [datetime(2026, 3, day).date() for day in (1, 2, 3, 4)]
    events = pl.DataFrame({"customer": 1, "ordered": days, "amount": [1, 10, 100, 1000]})
    with duckdb.connect() as connection:
        request = joined(
            log.with_columns(in_zone("America/Chicago")(pl.col("at"))),
            events=kind(events, tmp_path, connection),
            outcome="amount",
            window="2d",
            **JOIN,
        )
    assert by_user(request, "amount", "amount before exposure").rows() == [(1, 110, 1), (2, 0, 0)]


@pytest.mark.parametrize("kind", [as_duckdb, as_ibis])
def test_a_database_returns_no_more_than_a_row_for_each_unit(kind, tmp_path, monkeypatch):
    exposures, events = tables(41, users=200)
    heights, convert = [], backends.select_columns

    def counting(source, wanted):
        heights.append(source.num_rows)
        return convert(source, wanted)

    monkeypatch.setattr(backends, "select_columns", counting)
    with duckdb.connect() as connection:
        log, orders = (kind(t, tmp_path / f"t{t.width}", connection) for t in (exposures, events))
        request = joined(log, events=orders, outcome="amount", window="3d", **JOIN)
        views = connection.sql("select view_name from duckdb_views() where not internal").fetchall()
    assert max(heights) <= request.table.frame.height + 1 < exposures.height  # one for no unit
    assert not [name for (name,) in views if name.startswith("dml4ssi")]


@pytest.mark.parametrize("kind", [as_duckdb, as_ibis])
def test_names_and_values_are_never_run_as_sql(kind, tmp_path):
    exposures, events = tables(42)
    odd_value = "paid'; drop table kept; --"
    names = {
        "amount": 'Rev. (USD) "net"',
        "status": "1=1); drop table kept; --",
        "customer": "o.id",
    }
    renamed = events.with_columns(pl.col("status").replace("paid", odd_value)).rename(names)
    plain = joined(exposures, events=events, outcome="amount", where={"status": "paid"}, **JOIN)
    with duckdb.connect() as connection:
        connection.sql("create table kept as select 1")
        request = joined(
            exposures,
            events=kind(renamed, tmp_path / "o", connection),
            outcome=names["amount"],
            where={names["status"]: odd_value},
            **{**JOIN, "event_key": "o.id"},
        )
        assert connection.table("kept").fetchall() == [(1,)]
    assert by_user(request, names["amount"]).rows() == by_user(plain, "amount").rows()


@pytest.mark.parametrize("kind", [as_frame, as_csv, as_duckdb])
@pytest.mark.parametrize(
    "ids",
    [
        pl.col("customer").cast(pl.Float64),
        pl.col("customer").cast(pl.UInt16),
        pl.col("customer").cast(pl.Decimal(12, 0)),
        " " + pl.col("customer").cast(pl.String),
        pl.col("customer").cast(pl.String).cast(pl.Categorical),
    ],
)
def test_ids_match_across_types(ids, kind, tmp_path):
    exposures, events = tables(43)
    expected = by_user(joined(exposures, events=events, outcome="amount", **JOIN), "amount")
    with duckdb.connect() as connection:
        orders = kind(events.with_columns(customer=ids), tmp_path / "orders", connection)
        request = joined(exposures, events=orders, outcome="amount", **JOIN)
    assert by_user(request, "amount").equals(expected)


@pytest.mark.parametrize("kind", [as_csv, as_duckdb, as_ibis])
@pytest.mark.parametrize("value", [True, 1, "true", ["1", "yes"]])
def test_a_filter_reads_its_value_as_the_column_is_typed(value, kind, tmp_path):
    exposures, events = tables(44)
    plain = joined(exposures, events=events, outcome="amount", where={"status": "paid"}, **JOIN)
    paid = pl.col("status") == "paid"
    events = events.with_columns(truth=paid, number=paid.cast(pl.Int8))
    with duckdb.connect() as connection:
        orders = kind(events, tmp_path / "orders", connection)
        for column in ("truth", "number"):
            request = joined(
                exposures, events=orders, outcome="amount", where={column: value}, **JOIN
            )
            assert by_user(request, "amount").equals(by_user(plain, "amount"))


FAULTS = {
    "a value that no event has": ({"where": {"status": "payed"}}, {}, "'status' holds .*'paid'"),
    "ids of another kind": ({}, {"customer": pl.format("u{}", "customer")}, "No event matches"),
    "a blank time": (
        {},
        {"ordered": pl.when(pl.col("amount") != 1).then("ordered")},
        "'ordered' is missing .* drop_missing",
    ),
    "a blank amount": (
        {},
        {"amount": pl.when(pl.col("amount") != 1).then("amount")},
        "'amount' is missing .* fill_missing=0",
    ),
    "one zone": ({}, {"ordered": in_zone("UTC")(pl.col("ordered"))}, "time_zone"),
    "no time": ({"event_time": None}, {}, "no column 'at'.* event_time"),
}


@pytest.mark.parametrize("kind", [as_csv, as_duckdb])
@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_events_are_refused_with_the_remedy(fault, kind, tmp_path):
    exposures, events = tables(45)
    keywords, changes, message = FAULTS[fault]
    with duckdb.connect() as connection, pytest.raises(ssi.InputError, match=message):
        orders = kind(events.with_columns(**changes), tmp_path / "orders", connection)
        joined(exposures, events=orders, outcome="amount", **{**JOIN, **keywords})


@pytest.mark.parametrize("kind", [as_csv, as_duckdb])
def test_blanks_are_filled_or_dropped_and_counted(kind, tmp_path):
    exposures, events = tables(46)
    ones = pl.col("amount") == 1
    call = {"outcome": "amount", "aggregate": "mean", **JOIN}
    blank_units = exposures.with_columns(user=pl.when(pl.col("user") != 7).then("user"))
    with duckdb.connect() as connection:
        orders = events.with_columns(amount=pl.when(~ones).then("amount"))
        orders = kind(orders, tmp_path / "orders", connection)
        filled = joined(exposures, events=orders, fill_missing=1, **call)
        log = kind(blank_units, tmp_path / "log", connection)
        with pytest.raises(ssi.InputError, match="'user' is missing"):
            joined(log, events=events, **call)
        dropped = joined(log, events=orders, drop_missing=True, **call)
    whole = joined(exposures, events=events, **call)
    without = joined(blank_units.drop_nulls(), events=events.filter(~ones), **call)
    assert by_user(filled, "amount").equals(by_user(whole, "amount"))
    assert by_user(dropped, "amount").equals(by_user(without, "amount"))

    def used(request):
        return next(note.n for note in request.table.notes if note.code == "events_joined")

    lost_events = used(joined(blank_units.drop_nulls(), events=events, **call)) - used(without)
    counts = [warning.n for warning in dropped.join.warnings if warning.code == "missing_values"]
    assert counts == [blank_units["user"].null_count(), lost_events]


@pytest.mark.parametrize("kind", [as_csv, as_duckdb])
def test_a_unit_in_two_arms_keeps_its_first(kind, tmp_path):
    log = pl.DataFrame({"user": [1, 2, 1], "at": hours([5, 1, 2]), "arm": ["a", "a", "b"]})
    with duckdb.connect() as connection:
        request = joined(
            kind(log, tmp_path / "log", connection), unit="user", time="at", aggregate="count"
        )
    assert by_user(request, "arm", "events").rows() == [(1, "b", 2), (2, "a", 1)]
    assert [(w.code, w.n, w.share) for w in request.join.warnings] == [("mixed_units", 1, 0.5)]


def test_a_fault_is_placed_in_its_file_whichever_piece_holds_it(tmp_path, small_pieces):
    exposures, events = tables(47)
    spoiled = events.with_columns(pl.col("amount").cast(pl.String))
    spoiled[1200, "amount"] = "n0ne"
    with pytest.raises(ssi.InputError, match=r"In the events: .*row 1201 \(line 1202 of"):
        joined(exposures, events=as_csv(spoiled, tmp_path / "o", None), outcome="amount", **JOIN)
