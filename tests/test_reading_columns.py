"""Columns read for their role: numbers, features, labels, arms and times."""

import datetime as dt
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from dml4ssi.errors import InputError
from dml4ssi.read.parse.columns import arms, feature, labels, numbers, times
from dml4ssi.read.table import Reading, Table, load_table

NAN, INF = float("nan"), float("inf")
HOUR = 3_600_000_000


def column(values, **options):
    return load_table({"x": values}, ["x"], Reading(**options))


def micros(iso):
    return int(np.datetime64(iso, "us").astype(np.int64))


def refused(*parts):
    return pytest.raises(InputError, match=".*".join(map(re.escape, parts)))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1.5", " 2 ", "-3e2", "+.5"], [1.5, 2, -300, 0.5]),
        (["1,5", "1.234,5", "1.234"], [1.5, 1234.5, 1234]),
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234", "0.125"], [1.234, 0.125]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1\u202f234,5", "1 000", "2'500"], [1234.5, 1000, 2500]),
        (["$1,200.50", "-$3", "($4.25)", "−5"], [1200.5, -3, -4.25, -5]),
        (["12,5 %", "50%", ""], [0.125, 0.5, NAN]),
        (["1", "NA", "#N/A", "null", "-", "NaN", None], [1, *[NAN] * 6]),
        (["inf", "-Infinity", "1,5"], [INF, -INF, 1.5]),
        (["Yes", "no", "TRUE", "0", "n/a"], [1, 0, 1, 0, NAN]),
        (["０．７"], [0.7]),
        ([True, None, False], [1, NAN, 0]),
        ([Decimal("1.234"), None, 2], [1.234, NAN, 2]),
        (pl.Series([Decimal("1.234"), None]), [1.234, NAN]),
        (pd.Series([1, None], dtype="Int8"), [1, NAN]),
        (pd.Series([1.5, pd.NA, "2"], dtype=object), [1.5, NAN, 2]),
        (pd.Series([1.5, None, 3.0], dtype="category"), [1.5, NAN, 3]),
        (pd.Series([0.0, 2.5], dtype="Sparse[float]"), [0, 2.5]),
        (pd.to_timedelta(["90s", None]), [90, NAN]),
        (np.ma.array([1, 2], mask=[False, True]), [1, NAN]),
        (np.array([1, 2], ">i4"), [1, 2]),
        ([None, None], [NAN, NAN]),
    ],
)
def test_numbers(values, expected):
    found = numbers(column(values), "x")
    assert found.dtype == np.float64
    assert_array_equal(found, expected)


@pytest.mark.parametrize("read", [numbers, feature])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1", "2", "void", "3", "void"], ["2 values", "'void' in row 3"]),
        (["1.5", "2.5", "3,5"], ["'3,5' in row 3", "decimal"]),
        (["1.234", "2.500"], ["ambiguous", 'decimal="," (--decimal ,)']),
        (["1,234", "12"], ["ambiguous", "'1,234' in row 1"]),
        (["$1", "€2"], ["'$1'"]),
        (["5", "7%"], ["'7%'"]),
        (["12", "13", "yes"], ["'yes'"]),
        ([f"{i}.5 km" for i in range(40)], ["'0.5 km'"]),
        ([[1], [2]], ["one value in each row"]),
        (pl.Series([[1], [2]]), ["one value in each row"]),
    ],
)
def test_unclear_numbers_are_refused(read, values, message):
    with refused("'x'", *message):
        read(column(values), "x")


def test_the_decimal_mark_comes_from_the_option_or_a_neighbour():
    assert numbers(column(["1.234"], decimal=","), "x") == [1234]
    assert numbers(column(["1.234"], decimal="."), "x") == [1.234]
    assert numbers(Table(pl.DataFrame({"x": ["1.234"], "y": ["0,5"]})), "x") == [1234]
    with refused("'1.5'", "decimal"):
        feature(column(["1.5", "2.5"], decimal=","), "x")


def test_typed_columns_are_not_copied():
    data = {"y": np.linspace(0, 1, 50), "i": np.arange(50)}
    table = load_table(data, ["y", "i"])
    assert np.shares_memory(numbers(table, "y"), data["y"])
    assert np.shares_memory(feature(table, "y").to_numpy(), data["y"])
    assert np.shares_memory(times(table, "i").values, data["i"])
    assert data["y"].flags.writeable


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1.0, NAN], [1.0, None]),
        (["1", "n/a"], [1.0, None]),
        ([" a", "b", "", "NA", "None"], ["a", "b", None, None, "None"]),
        (["yes", "no"], [1.0, 0.0]),
        (["yes", "no", "no", "maybe"], ["yes", "no", "no", "maybe"]),
        (["F", "F"], ["F", "F"]),
        (["4G", "5G", "3"], ["4G", "5G", "3"]),
        (["18-24", "25-34"], ["18-24", "25-34"]),
        (["1.2.10", "1.3.11"], ["1.2.10", "1.3.11"]),
        (pd.Series([7, None, 8], dtype="category"), ["7", None, "8"]),
        (pl.Series(["1", "2"], dtype=pl.Enum(["1", "2"])), ["1", "2"]),
        ([dt.date(1970, 1, 2), None], [86400.0, None]),
        (pl.Series([dt.date(1970, 1, 2), None]), [86400.0, None]),
        (["01:00:30", ""], [3630.0, None]),
        (pl.Series([dt.time(1, 0, 30)]), [3630.0]),
    ],
)
def test_features(values, expected):
    found = feature(column(values), "x")
    assert found.name == "x"
    assert found.dtype in (pl.Float64, pl.String)
    assert found.to_list() == expected


def test_an_infinite_feature_is_refused():
    with refused("'x'", "1 infinite value", "row 2"):
        feature(column([1.0, INF]), "x")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["NA", " EU ", " ", None], ["NA", "EU", None, None]),
        ([1, 1.0, "1", "1.0", "007", "1.10"], ["1", "1", "1", "1", "007", "1.10"]),
        ([1.0, 2.5, NAN, INF], ["1", "2.5", None, "inf"]),
        (pl.Series([Decimal("1.00"), Decimal("10.50")]), ["1", "10.5"]),
        ([2**70, 2**70 + 1], [str(2**70), str(2**70 + 1)]),
        ([True, False], ["true", "false"]),
        (["TRUE", "False"], ["true", "false"]),
        (["'=1+1", "'-a", "'s"], ["=1+1", "-a", "'s"]),
        (["e\u0301", "é"], ["é", "é"]),
        (pl.Series([dt.date(2026, 3, 1)]), ["2026-03-01"]),
        (pl.Series([dt.timedelta(hours=1)]), ["PT1H"]),
    ],
)
def test_labels(values, expected):
    assert labels(column(values), "x").to_list() == expected


@pytest.mark.parametrize(
    ("values", "treated", "control", "expected"),
    [
        ([1, 0], None, None, [1, 0]),
        ([1.0, 0.0, NAN, INF], None, None, [1, 0, -1, -1]),
        ([True, None, False], "1", None, [1, -1, 0]),
        ([True, False], "false", None, [0, 1]),
        ([1.0, 0.0], "0", None, [0, 1]),
        (["1,0", "0.000", "TRUE", "None"], None, None, [1, 0, 1, -1]),
        (["Treated", " CONTROL", "treatment", "NA"], None, None, [1, 0, 1, -1]),
        (["On", "off"], True, None, [1, 0]),
        (["blue", "Green", "green"], "BLUE", None, [1, 0, 0]),
        (["blue", "green"], None, "blue", [0, 1]),
        (["coupon", "none"], "coupon", None, [1, 0]),
        (["NA", "EU"], "NA", None, [1, 0]),
        (["a", "A"], "A", "a", [0, 1]),
        (["f", "n", "b"], "b", "f", [0, 2, 1]),
        ([0.0, 1.0, 2.0], "2", 0, [0, 2, 1]),
        (["0,10", "0,00"], 0.1, None, [1, 0]),
        (["treatment", "control", "off"], "treatment", "control", [1, 0, 2]),
        (["control"], None, None, [0]),
        (["green"], "blue", None, [0]),
        (["green"], "blue", "red", [2]),
        ([None], None, None, [-1]),
    ],
)
def test_arms(values, treated, control, expected):
    found = arms(column(values), "x", treated, control)
    assert found.dtype == np.int8
    assert found.tolist() == expected


@pytest.mark.parametrize(
    ("values", "treated", "control", "message"),
    [
        (["blue", "green"], None, None, ["'blue', 'green'", "--treated"]),
        ([1, 2], None, None, ["--treated"]),
        ([0, 1, 2, 0, 1], None, None, ["'2' in row 3", "--control"]),
        ([0, 1, 2], 1, None, ["more than two arms"]),
        (["treatment", "control", "off"], None, None, ["more than two arms"]),
        (["blue", "green"], "bleu", None, ["Did you mean 'blue'"]),
        (["blue", "green"], "blue", "gren", ["--control", "Did you mean 'green'"]),
        ([0, 1], 1, "1.0", ["same arm"]),
    ],
)
def test_unclear_arms_are_refused(values, treated, control, message):
    with refused(*message):
        arms(column(values), "x", treated, control)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2026-03-14", "2026-03-14"),
        ("2026-03", "2026-03-01"),
        ("2026-03-14T18:05:09.25", "2026-03-14T18:05:09.25"),
        ("2026-03-14 18:05:09,123456789", "2026-03-14T18:05:09.123456"),
        ("2026/3/4 6:05", "2026-03-04T06:05"),
        ("20260314T180509", "2026-03-14T18:05:09"),
        ("14.3.2026 18.05", "2026-03-14T18:05"),
        ("3/14/2026 12:05 AM", "2026-03-14T00:05"),
        ("3/14/26 12:05:09\u202fp.m.", "2026-03-14T12:05:09"),
        ("04-Mar-26", "2026-03-04"),
        ("Saturday, March 14th, 2026 at 6pm", "2026-03-14T18:00"),
        ("Sat Mar 14 18:05:09 2026", "2026-03-14T18:05:09"),
        ("2026年3月4日 6:05", "2026-03-04T06:05"),
    ],
)
def test_date_spellings(text, expected):
    found = times(column([text, "NA"]), "x")
    assert found.is_clock
    assert found.offset is None
    assert found.values.tolist() == [micros(expected), 0]
    assert found.missing.tolist() == [False, True]


@pytest.mark.parametrize(
    ("values", "east"),
    [
        (["2026-03-14T12:00:00Z"], 0),
        (["2026-03-14 12:00:00 UTC"], 0),
        (["2026-03-14 17:30:00+05:30"], 5.5),
        (["2026-03-14 08:30-0330"], -3.5),
        (["2026-03-14 13:00:00+01"], 1),
        (["Sat, 14 Mar 2026 13:00:00 GMT+1"], 1),
        (pd.to_datetime(["2026-03-14 17:30:00+05:30"]), 5.5),
        (pd.to_datetime(["2026-03-14 13:00:00+01:00"]), 1),
        (pd.to_datetime(["2026-03-14 13:00"]).tz_localize("Europe/Paris").as_unit("s"), 1),
        (pd.to_datetime(["2026-03-14 13:00"]).tz_localize("dateutil/Europe/Paris"), 1),
        ([dt.datetime(2026, 3, 14, 12, tzinfo=dt.UTC)], 0),
    ],
)
def test_offsets(values, east):
    found = times(column(values), "x")
    assert found.values.tolist() == [micros("2026-03-14T12")]
    assert found.offset.tolist() == [east * HOUR]
    moved = times(column(values, time_zone="Asia/Tokyo"), "x")
    assert moved.values.tolist() == found.values.tolist()
    assert moved.offset.tolist() == [9 * HOUR]


def test_times_that_a_clock_change_doubles_or_skips_are_missing():
    text = ["2026-03-29 01:30", "2026-03-29 02:30", "2026-03-29 03:30", "2026-10-25 02:30"]
    found = times(column(text, time_zone="Europe/Paris"), "x")
    assert found.missing.tolist() == [False, True, False, True]
    assert found.values[2] - found.values[0] == HOUR
    assert found.offset.tolist() == [HOUR, 0, 2 * HOUR, 0]


def test_options_settle_unclear_times():
    assert times(column(["03/04/2026"], date_order="dmy"), "x").values == micros("2026-04-03")
    assert times(column(["03/04/2026"], date_order="mdy"), "x").values == micros("2026-03-04")
    assert times(column([20260304], date_order="ymd"), "x").values == micros("2026-03-04")
    mixed = column(["2026-03-14 13:00", "2026-03-14 12:00Z"], time_zone="Europe/Paris")
    assert times(mixed, "x").values.tolist() == [micros("2026-03-14T12")] * 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["03/04/2026", "03/05/2026"], ["ambiguous", 'date_order="dmy" (--date-order dmy)']),
        (["13/03/26"], ["ambiguous", "ymd"]),
        (["13/04/2026", "14/04/2026", "04/15/2026"], ["'04/15/2026' in row 3"]),
        (["2026-02-28", "2026-02-30"], ["1 value", "'2026-02-30' in row 2"]),
        (["2026-02-28 25:00"], ["row 1"]),
        (["2026-02-28 10:00 CST"], ["row 1"]),
        (["2026-03-14 13:00", "2026-03-14 12:00Z"], ["mixes", "--time-zone"]),
        (["1", "2", "soon"], ["'soon' in row 3"]),
        (["06:31"], ["'06:31'"]),
        (pl.Series([dt.time(6)]), ["which day"]),
    ],
)
def test_unclear_times_are_refused(values, message):
    with refused("'x'", *message):
        times(column(values), "x")


@pytest.mark.parametrize(
    ("values", "expected", "dtype"),
    [
        (["1773133680000000001", "1773133680000000002", "NA"], [1, 2, None], np.int64),
        (np.array([1773133680000000001], np.uint64), [1], np.int64),
    ],
)
def test_epoch_nanoseconds_stay_exact(values, expected, dtype):
    found = times(column(values), "x")
    assert found.values[0] == 1773133680000000
    assert found.finer.dtype == dtype
    assert found.finer.tolist() == [1773133680000000000 + n if n else 0 for n in expected]


def test_plain_numbers_are_whole_when_they_can_be():
    found = times(column([2.0, INF, NAN]), "x")
    assert found.values.dtype == np.int64
    assert found.missing.tolist() == [False, True, True]
    assert times(column(["0,5", "1"]), "x").values.tolist() == [0.5, 1]
