"""Files and times as other programs export them."""

import csv
import datetime as dt
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter
from helpers import HOURLY, ZERO, hourly_log, same_answer
from pyarrow import parquet

import dml4ssi as ssi
from dml4ssi.read.parse.columns import arms, feature, labels, numbers, times
from dml4ssi.read.table import Reading, load_table

LOG = hourly_log(days=15, rate=1)
AT = LOG["at"]
SECONDS = (AT - pd.Timestamp(0)) // pd.Timedelta("1s")
OF_DAY, SERIAL = SECONDS % 86_400, SECONDS / 86_400 + 25_569


def written(form):
    return AT.dt.strftime(form)


def read(*columns, **options):
    names = ("a", "b")[: len(columns)]
    table = load_table(dict(zip(names, columns, strict=True)), names, Reading(**options))
    return times(table, names if names[1:] else "a")


FORMS = {
    "seconds": ([SECONDS], {}),
    "seconds as text": ([SECONDS.astype(float).astype(str)], {}),
    "milliseconds": ([SECONDS * 1e3], {}),
    "microseconds": ([SECONDS * 10**6], {}),
    "nanoseconds": ([(SECONDS * 10**9).astype(str)], {}),
    "minutes": ([SECONDS / 60], {"time_unit": "m"}),
    "serial": ([SERIAL], {}),
    "serial to five places": ([SERIAL.round(5).astype(str)], {}),
    "fourteen digits": ([written("%Y%m%d%H%M%S").astype(int)], {}),
    "six digits and a time": ([written("%y%m%d %H:%M:%S")], {"date_order": "ymd"}),
    "a zone's name": ([written("%F %T America/Los_Angeles")], {}),
    "a zone in brackets": ([written("%FT%T+01:00[Europe/Paris]")], {}),
    "an abbreviation": ([written("%m/%d/%Y %I:%M:%S %p PST")], {"time_zone": "US/Pacific"}),
    "one for all the year": ([written("%F %T ET")], {"time_zone": "America/New_York"}),
    "one that tzdata lacks": ([written("%F %T SGT")], {"time_zone": "Asia/Singapore"}),
    "the date command": ([written("%a %b %d %T CET %Y")], {"time_zone": "Europe/Rome"}),
    "Go": ([written("%F %T -0800 PST")], {}),
    "JavaScript": ([written("%a %b %d %Y %T GMT+0100 (Central European Standard Time)")], {}),
    "apart": ([written("%F"), written("%T")], {}),
    "apart and typed": ([pl.Series(AT).dt.date(), pl.Series(AT).dt.time()], {}),
    "apart, with a duration": ([AT.dt.normalize(), AT - AT.dt.normalize()], {}),
    "apart, American": ([written("%m/%d/%Y"), written("%I:%M:%S %p").str.lstrip("0")], {}),
    "apart, six digits": ([written("%m%d%y").astype(int), written("%T")], {}),
    "apart, day first": ([written("%d%m%y"), written("%T")], {"date_order": "dmy"}),
    "apart, all digits": ([written("%Y%m%d").astype(int), written("%H%M%S").astype(int)], {}),
    "apart, serial": ([SERIAL // 1, OF_DAY / 86_400], {}),
    "apart, from a sheet": ([AT.dt.normalize(), written("1899-12-31 %T")], {}),
    "apart, in seconds": ([written("%d%m%Y"), OF_DAY], {"time_unit": "s"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_time_gives_the_same_clock(form):
    columns, options = FORMS[form]
    found = read(*columns, **options)
    assert found.is_clock
    assert found.wall.tolist() == (SECONDS * 10**6).tolist()


@pytest.mark.parametrize(
    "values",
    [
        np.arange(300),
        np.arange(100_000, 140_000),
        np.arange(20_260_000, 20_270_000),
        np.linspace(0, 86_400, 1000),
        np.arange(46_000, 46_300),
        written("%Y%m%d%H").astype(int),
        written("%y%m%d").astype(int),  # or the 26th of February, from 2016 on
    ],
)
def test_numbers_that_may_be_counts_only_give_an_order(values):
    assert not read(values).is_clock


def test_what_was_taken_for_a_clock_is_noted_and_can_be_undone():
    days = [990_100 + day for day in range(1, 32)]
    assert read(days).values[0] == np.datetime64("1999-01-01", "us").astype(int)
    assert "in the order ymd" in read(days).notes[0]
    assert "milliseconds since 1970" in read(SECONDS * 1000).notes[0]
    assert read(SECONDS, time_unit="none").values.tolist() == SECONDS.tolist()
    assert read(SECONDS, time_zone="Asia/Tokyo").values.tolist() == (SECONDS * 10**6).tolist()


def test_whole_days_are_a_clock_where_the_design_needs_one():
    days = pd.date_range("2026-01-01", periods=len(LOG))
    options = {**HOURLY, "design": ssi.Switchback("1d"), "carryover": "0d", "outcome_learner": ZERO}
    log = LOG.assign(at=days, d=np.random.default_rng(0).integers(2, size=len(LOG)))
    serial = log.assign(at=46_023 + LOG.index)
    assert same_answer(*(ssi.global_effect(own, **options) for own in (log, serial)))
    with pytest.raises(ssi.InputError, match=r"ambiguous.*--date-order ymd"):
        ssi.global_effect(log.assign(at=days.strftime("%y%m%d").astype(int))[:25], **options)


def test_an_abbreviation_settles_the_doubled_hour_and_a_name_does_not():
    twice = ["2026-11-01 01:30 PDT", "2026-11-01 01:30 PST"]
    assert np.diff(read(twice, time_zone="America/Los_Angeles").values) == 3600e6
    assert read(["2026-11-01 01:30 America/Los_Angeles"]).missing.all()
    mixed = read(["2026-07-01 12:00 Europe/Paris", "2026-07-01 11:00 Europe/London"])
    assert mixed.values[0] == mixed.values[1]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ([["2026-07-01 12:00 EST"]], {"time_zone": "America/New_York"}, "was on EDT"),
        ([["2026-07-01 12:00 Mars/Olympus"]], {}, "known zone"),
        ([SECONDS * 1000], {"time_unit": "h"}, "beyond the calendar"),
        ([AT, written("%T")], {}, "more than a date"),
        ([OF_DAY % 100, written("%T")], {}, "not dates"),
        ([["2026-07-01"], ["25:61"]], {}, r"'a \+ b'.*25:61"),
    ],
)
def test_unclear_times_are_refused(columns, options, message):
    with pytest.raises(ssi.InputError, match=message):
        read(*columns, **options)


def test_a_comma_parts_a_date_from_a_time_unless_a_column_has_it(run, monkeypatch):
    log = LOG.assign(day=written("%F"), clock=written("%T")).rename(columns={"at": "at, local"})
    common, found = "--outcome y --treatment d --block 1h --carryover 0m --json", set()
    for time in ("day,clock", "'at, local'"):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(log.to_csv().encode())))
        code, out, _ = run(f"global - {common} --time {time}")
        found.add((code, out.partition('"notes"')[0]))
    assert [code for code, _ in found] == [0]


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def in_arrow(path, opener, zone=None):
    table = pa.Table.from_pandas(LOG)
    if zone is not None:
        instants = pa.array(AT - pd.Timedelta("5h30m")).cast(pa.timestamp("us", zone))
        table = table.set_column(0, "at", instants)
    with opener(str(path), table.schema) as writer:
        writer.write_table(table)


SAVED = {
    "R": lambda path: LOG.to_csv(path, sep="\t", index_label=False),
    "R, with tabs at the ends": lambda path: LOG.assign(**{"": ""}).to_csv(
        path, sep="\t", index_label=False
    ),
    "R, quoted": lambda path: LOG.to_csv(path, sep=" ", index_label=False, quoting=csv.QUOTE_ALL),
    "aligned": lambda path: path.write_text(LOG.to_string(index=False)),
    "aligned, with row names": lambda path: path.write_text(LOG.to_string()),
    "aligned, with words": lambda path: path.write_text(
        LOG.assign(city="New York").to_string(col_space=21)
    ),
    "Stata 114": lambda path: LOG.to_stata(path, version=114),
    "Stata 118": lambda path: LOG.to_stata(
        path, version=118, value_labels={"d": {0: "old", 1: "new"}}
    ),
    "Arrow stream": lambda path: in_arrow(path, pa.ipc.new_stream),
    "Arrow stream in India": lambda path: in_arrow(path, pa.ipc.new_stream, "+05:30"),
    "Arrow file in India": lambda path: in_arrow(path, pa.ipc.new_file, "+0530"),
    "Parquet in India": lambda path: in_arrow(path, parquet.ParquetWriter, "+05:30"),
    "zip": lambda path: zipped(
        path, **{"a/log.csv": LOG.to_csv(), "README.txt": "", "__MACOSX/x.csv": ""}
    ),
    "zip of Parquet": lambda path: zipped(path, log=LOG.to_parquet()),
    "a long cell": lambda path: LOG.assign(note=["x\n" * 700_000, *[""] * (len(LOG) - 1)]).to_csv(
        path
    ),
    "long cells": lambda path: LOG.assign(
        note=["", "x" * 200_000, *["a\nb"] * (len(LOG) - 2)]
    ).to_csv(path),
}


@pytest.mark.parametrize("kind", SAVED)
def test_every_format_gives_the_same_table(kind, tmp_path):
    limit = csv.field_size_limit()
    SAVED[kind](tmp_path / "log")
    table = load_table(tmp_path / "log", ["at", "d", "y"])
    assert times(table, "at").wall.tolist() == (SECONDS * 10**6).tolist()
    assert arms(table, "d", None, None).tolist() == LOG["d"].tolist()
    assert numbers(table, "y").tolist() == LOG["y"].tolist()
    assert csv.field_size_limit() == limit


def test_stata_labels_name_arms_and_categories_and_codes_are_numbers(tmp_path):
    names = {"arm": {1: "old", 2: "new"}, "stars": {1: "poor", 5: "fine"}, "age": {99: "refused"}}
    frame = pd.DataFrame({"arm": [1, 2], "stars": [5, 1], "age": [30, 99]})
    frame.to_stata(tmp_path / "log.dta", value_labels=names)
    table = load_table(tmp_path, list(names))
    assert arms(table, "arm", "new", None).tolist() == arms(table, "arm", 2, 1).tolist() == [0, 1]
    assert numbers(table, "stars").tolist() == [5, 1]
    assert feature(table, "stars").to_list() == ["fine", "poor"]
    assert feature(table, "age").to_list() == [30, 99]
    assert "1 is 'old', 2 is 'new'" in table.notes[0]


def test_a_published_stata_file(outside_data):
    path = outside_data / "sipp1991.dta"
    table, expected = load_table(path, ["net_tfa", "e401"]), pd.read_stata(path)
    assert numbers(table, "net_tfa").tolist() == expected["net_tfa"].tolist()
    assert arms(table, "e401", None, None).sum() == 3682


def test_archives_that_are_not_one_table_and_backups_beside_one(tmp_path):
    zipped(tmp_path / "both.zip", **{"a.csv": "a\n1\n", "b.csv": "a\n2\n"})
    with pytest.raises(ssi.InputError, match=r"2 tables.*'a.csv', 'b.csv'. Unpack"):
        load_table(tmp_path, ["a"])
    (tmp_path / "log.csv").write_text("a\n3\n")
    assert "Passed over" in load_table(tmp_path, ["a"]).notes[0]


@pytest.mark.parametrize("text", ["a,b\n1,5,x\n1,7,y\n", "a,b\n2026-01-01,1,2\n2026-01-02,1,2\n"])
def test_a_surplus_cell_is_not_always_a_row_name(text, tmp_path):
    (tmp_path / "log").write_text(text)
    with pytest.raises(ssi.InputError, match="3 fields where 2"):
        load_table(tmp_path / "log", ["a", "b"])


@pytest.mark.parametrize("sheet", [0, 1])
def test_a_stray_cell_in_a_workbooks_far_corner(sheet, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        sheets = book.add_worksheet("log"), book.add_worksheet("notes")
        for row, cells in ((2, ["a", "b"]), (3, [1.5, "x"]), (6, [2.5, "y"])):
            sheets[0].write_row(row, 1, cells)
        sheets[1].write(0, 0, "hello")
        sheets[sheet].write(2**20 - 1, 2**14 - 1, "oops")
    table = load_table(tmp_path / "log.xlsx", ["a", "b"])
    assert (numbers(table, "a").tolist(), labels(table, "b").to_list()) == ([1.5, 2.5], ["x", "y"])
    assert "line 7" in table.where(1)
    assert ("beside the table" in table.notes[-1]) == (sheet == 0)


def test_chinese_is_not_taken_for_korean(tmp_path):
    for page, words in (
        ("gbk", ["北京", "上海", "广州", "深圳"]),
        ("cp949", ["서울", "부산", "대구"]),
    ):
        (tmp_path / "log").write_bytes("\n".join(["a", *words]).encode(page))
        assert labels(load_table(tmp_path / "log", ["a"]), "a").to_list() == words


@pytest.mark.parametrize(
    "last",
    [
        {"at": "Total", "y": LOG["y"].sum()},
        {"at": "Grand Total:", "d": LOG["d"].sum(), "y": LOG["y"].mean()},
        {"unused": "Gesamt", "d": 1, "at": dt.datetime(2026, 3, 2), "y": LOG["y"].sum().round(1)},
    ],
)
def test_a_total_row_is_named_or_dropped(last, tmp_path):
    pd.concat([LOG, pd.DataFrame([last])]).to_csv(path := tmp_path / "log.csv", index=False)
    options = {**HOURLY, "outcome_learner": ZERO}
    with pytest.raises(ssi.InputError, match=f"total row, row {len(LOG) + 1} "):
        ssi.global_effect(path, **options)
    found = ssi.global_effect(path, **options, drop_missing=True)
    assert same_answer(found, ssi.global_effect(LOG, **options))
    assert "Dropped the total row" in " ".join(found.notes)
