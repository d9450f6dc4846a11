"""A log written in any supported way reads back the same, and damage is only ever refused."""

import csv
import datetime as dt
import gzip
import io
from contextlib import suppress

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dml4ssi.errors import InputError
from dml4ssi.read.parse.columns import arms, feature, labels, numbers, times
from dml4ssi.read.table import load_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)

NAMES = ["at", "zone", "arm", "fare"]
# Its day and its decimals leave no doubt about the date order or the decimal mark.
TELLING = (dt.datetime(2026, 3, 25, 18, 5, 9), "Gare", True, 1234.25)
rows = st.tuples(
    st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2060, 1, 1)).map(
        lambda at: at.replace(microsecond=0)
    ),
    st.sampled_from(["NA", "Aéroport", "007", "a,b;c|d", 'the "port"', "two\nlines"]),
    st.booleans(),
    st.none() | st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
)
logs = st.lists(rows, max_size=8).flatmap(lambda some: st.permutations([TELLING, *some]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "log"


def assert_reads_back(source, log):
    table = load_table(source, NAMES)
    at, zone, arm, fare = zip(*log, strict=True)
    assert times(table, "at").values.tolist() == np.array(at, "M8[us]").astype(np.int64).tolist()
    assert labels(table, "zone").to_list() == list(zone)
    assert arms(table, "arm", None, None).tolist() == list(arm)
    np.testing.assert_array_equal(numbers(table, "fare"), np.array(fare, float))
    assert feature(table, "fare").to_list() == list(fare)


@st.composite
def texts(draw, log):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    day = pick("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y")
    clock = pick(" %H:%M:%S", "T%H:%M:%S", " %I:%M:%S %p", " %H:%M:%S.000Z")
    group, mark = pick(("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", "."))
    words = pick("01", ("FALSE", "TRUE"), ("no", "Yes"), ("off", "ON"), ("Control", "treatment"))
    gap = pick("", "NA", "null", "#N/A", "NaN")
    spelling = str.maketrans({",": group, ".": mark})
    table = [list(map(pick(str, str.upper, " {} ".format), NAMES))] + [
        [
            at.strftime(day + clock),
            zone,
            words[arm],
            gap if fare is None else f"{fare:,.2f}".translate(spelling),
        ]
        for at, zone, arm, fare in log
    ]
    if pick(False, True):
        table = [[index or "", *row] for index, row in enumerate(table)]
    table.insert(draw(st.integers(1, len(table))), pick([], [""] * len(table[0])))
    text = io.StringIO()
    csv.writer(
        text,
        delimiter=pick(*",;\t|"),
        lineterminator=pick("\n", "\r\n"),
        quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    ).writerows(pick([], [["Rides, March"], []]) + table)
    return pick(bytes, gzip.compress)(
        text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"))
    )


def as_frame(log):
    return pl.DataFrame(log, schema=NAMES, orient="row")


@seeded
@given(log=logs, data=st.data())
def test_text_files(path, log, data):
    path.write_bytes(data.draw(texts(log)))
    assert_reads_back(path, log)


@settings(seeded, max_examples=50)
@given(log=logs, method=st.sampled_from(["parquet", "ipc", "ndjson", "json", "excel"]))
def test_typed_files(path, log, method):
    with path.open("wb") as file:
        getattr(as_frame(log), f"write_{method}")(file)
    assert_reads_back(path, log)


@settings(seeded, max_examples=50)
@given(
    log=logs, kind=st.sampled_from(["object", "string", "category"]), name=st.sampled_from(NAMES)
)
def test_pandas_frames(log, kind, name):
    frame = as_frame(log).to_pandas().astype({name: kind}).set_axis([0] * len(log))
    before = frame.copy()
    table = load_table(frame, NAMES)
    if (name, kind) == ("fare", "category"):
        assert feature(table, "fare").dtype == pl.String
    else:
        assert_reads_back(table, log)
    assert frame.equals(before)


@settings(seeded, max_examples=200)
@given(
    method=st.sampled_from(["csv", "ndjson", "parquet", "excel"]),
    start=st.floats(0, 1),
    length=st.sampled_from([0, 1, 5, 10**6]),
    junk=st.binary(max_size=4),
)
def test_damage_raises_nothing_but_input_errors(path, method, start, length, junk):
    buffer = io.BytesIO()
    getattr(as_frame([TELLING] * 3), f"write_{method}")(buffer)
    content = buffer.getvalue()
    at = int(start * len(content))
    path.write_bytes(content[:at] + junk + content[at + length :])
    with suppress(InputError):
        table = load_table(path, NAMES)
        times(table, "at"), feature(table, "zone"), arms(table, "arm", None, None)
        numbers(table, "fare")


@settings(seeded, max_examples=150)
@given(st.lists(st.none() | st.text("0129.,-:/ %$eTZ+", max_size=12), max_size=3))
def test_any_text_is_read_or_refused(values):
    table = load_table({"x": pl.Series(values, dtype=pl.String)}, ["x"])
    for read in (numbers, feature, labels, lambda *at: times(*at).values):
        with suppress(InputError):
            assert len(read(table, "x")) == len(values)
    with suppress(InputError):
        assert len(arms(table, "x", "1", None)) == len(values)
