"""Frames, files, folders and standard input."""

import datetime as dt
import gzip
import io
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter

from dml4ssi import memory
from dml4ssi.errors import InputError
from dml4ssi.read import limits
from dml4ssi.read.files import find_files
from dml4ssi.read.formats import delimited
from dml4ssi.read.names import match_columns
from dml4ssi.read.parse.columns import feature, labels, numbers, times
from dml4ssi.read.table import Reading, load_table

SMALL = pl.DataFrame({"a": [1.5, 2.5], "b": ["x", "y"]})


def refused(*parts):
    return pytest.raises(InputError, match=".*".join(map(re.escape, parts)))


@pytest.fixture
def write(tmp_path):
    def write(content, name="log.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def saved(method, frame=SMALL):
    buffer = io.BytesIO()
    getattr(frame, f"write_{method}")(buffer)
    return buffer.getvalue()


def workbook(**sheets):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 1, row)
    return buffer.getvalue()


def assert_small(table):
    assert table.frame.columns == ["a", "b"]
    assert numbers(table, "a").tolist() == [1.5, 2.5]
    assert labels(table, "b").to_list() == ["x", "y"]


@pytest.mark.parametrize(
    "source",
    [
        SMALL,
        SMALL.lazy(),
        SMALL.to_arrow(),
        SMALL.to_arrow().to_batches()[0],
        SMALL.to_dict(),
        SMALL.to_numpy(structured=True),
        SMALL.to_pandas().set_axis([7, 7]),
        SMALL.to_pandas().set_axis([1, 0]).convert_dtypes(dtype_backend="pyarrow"),
        SMALL.to_pandas().set_index("b"),
        SMALL.to_pandas().astype(object),
        {" A": (1.5, 2.5), "B ": np.array([b"x", b"y"]), 3: object()},
        load_table(SMALL, ["b", "a"]),
    ],
)
def test_tables_in_memory(source):
    table = load_table(source, ["a"], optional=["b", "c"])
    assert_small(table)
    assert table.where(1) == "row 2"


def test_arrow_dictionaries_of_numbers_are_categories():
    table = load_table(pa.table({"a": pa.array([7, 8]).dictionary_encode()}), ["a"])
    assert feature(table, "a").to_list() == ["7", "8"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (42, "not int"),
        ({"a": [1], "b": [1, 2]}, "one length"),
        ({"a": np.ones((2, 2)), "b": [1, 2]}, "shape (2, 2)"),
        ({"a": np.array([1j]), "b": [1]}, "'a' cannot be read"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, "different indexes"),
        (pd.DataFrame([[1, 2, 3]], columns=["a", "a", "b"]), "2 columns could be 'a'"),
        (SMALL.lazy().select("c"), "lazy frame"),
        ("s3://bucket/log.csv", "Only local files"),
        ([], "no CSV"),
        ("", "not a path"),
    ],
)
def test_unusable_sources(source, message):
    with refused(message):
        load_table(source, ["a", "b"])


def test_column_names():
    assert match_columns(["Fare", "trip_km"], ["fare", "Fare", " Trip KM"]) == {
        "Fare": "Fare",
        "trip_km": " Trip KM",
    }
    with refused("no column 'fair'", "Did you mean 'fare'"):
        match_columns(["fair"], ["fare", "km"])
    with refused("2 columns could be 'FARE'"):
        match_columns(["FARE"], ["fare", "Fare"])
    with refused("both mean"):
        match_columns(["fare", "Fare"], ["fare"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("method", ["csv", "parquet", "ipc", "ndjson", "json", "excel"])
def test_formats_are_told_by_content_in_files_and_pipes(method, pack, write, monkeypatch):
    content = pack(saved(method))
    assert_small(load_table(write(content, "log [1].dat"), ["a", "b"]))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_small(load_table("-", ["a", "b"]))


@pytest.mark.parametrize(
    "text",
    [
        "a,b\r1.5,x\r2.5,y",
        "sep=;\na;b\n1,5;x\n2,5;y\n",
        ",A , B\n0,1.5,x\n1,2.5,y\n",
        'a, b, c\n1.5, "x", "p, q"\n2.5, "y", r\n',
        "a,b\n1.5,x,\n2.5,y,\n",
        "a,b,\n1.5,x\n2.5,y\n",
        'a,b,c\n1.5,x,5" nail\n2.5,y,\n',
        'a,c,c,b\n1.5,"two\n\nlines",,x\n2.5,,,y\n',
        "a|b\n1.5|x\n   \n2.5|y\n\x1a",
        'Outcome:,a\n\na,b\n1.5,x\n"",""\n2.5,y\n,\n',
    ],
)
def test_csv_dialects(text, write):
    assert_small(load_table(write(text), ["a", "b"]))


@pytest.mark.parametrize("block", [1, 1 << 20])
@pytest.mark.parametrize(("cell", "line"), [("p", 7), ('"p\nq"', 8)])
def test_rows_are_traced_to_lines(cell, line, block, write, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    path = write(f"Title\n\na,b\n1,{cell}\n,\n,kept\n3,z\n")
    table = pickle.loads(pickle.dumps(load_table(path, ["a"])))
    assert labels(table, "a").to_list() == ["1", None, "3"]
    assert table.where(2) == f"row 3 (line {line} of {path})"
    assert table.notes == (
        "Skipped 1 line above the header, starting with 'Title'.",
        "Skipped 1 empty row.",
    )


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        *((name, "Aéroport") for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        ("cp1251", "Центральный вокзал города"),
        ("cp932", "東京駅のタクシーのりば"),
    ],
)
def test_encodings(encoding, word, write):
    table = load_table(write(f"a,b\n1,{word}\n".encode(encoding)), ["a", "b"])
    assert labels(table, "b").to_list() == [word]
    assert any(encoding in note for note in table.notes) == encoding.startswith("cp")


def test_a_code_page_follows_the_option_or_the_wanted_names(write):
    path = write("a,opłata\n1,Łódź\n".encode("cp1250"))
    assert load_table(path, ["opłata"]).frame.item() == "Łódź"
    assert load_table(path, ["opłata"], Reading(encoding="cp1250")).notes == ()
    with refused("not valid utf-8"):
        load_table(path, ["a"], Reading(encoding="utf-8"))


def test_other_columns_of_the_file_show_the_decimal_mark(write):
    assert numbers(load_table(write("a;b\n1.234;0,5\n"), ["a"]), "a") == [1234]
    assert numbers(load_table(write("a,b\n1.234,0.5\n"), ["a"]), "a") == [1.234]
    with refused("ambiguous"):
        numbers(load_table(write('a,b\n1.234,"1,2"\n'), ["a"]), "a")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n , \n", "log.csv"),
        ("a,b\n\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5", "Line 3 has 2 fields where 3"),
        ("a,b,c\n1,2,3\n4,5,5,\n", "Line 3 has 4 fields where 3"),
        ('a,b,c\n1,2,"x\n3,4,y\n', "line 2 has a quote"),
        ('a,b,c\n1,2,"x\n3,4,"y\n', "line 2 has a quote"),
        ('a,b,c\n1,2,x\n3,4,"y', "line 3 has a quote"),
        ("a,b,a\n1,2,3\n", "2 columns could be 'a'"),
        ("a:b\n1:2\n", "--separator"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", "mixes UTF-8"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
        ('{"a":1,"b":2}\n{"a":1,', "Line 2 is not"),
        ('# log\n{"a":1,"b":2}\n', "Line 1 is not"),
        ('{"a":1,"a":2,"b":2}\n', "twice"),
        ('[{"a":1,"b":2},', "JSON array"),
        (bytes(range(256)), "binary"),
        (gzip.compress(b"a,b\n1,2\n")[:-6], "cut short"),
        (saved("parquet")[:-9], "cut short"),
        (saved("excel")[:-99], "Excel workbook"),
        (workbook(one=[]), "empty"),
        (workbook(one=[["a", "b"]]), "no rows"),
    ],
    # Archives hold the time of writing, and every test process has to collect the same names.
    ids=lambda value: "bytes" if isinstance(value, bytes) else repr(value)[:24],
)
def test_damaged_files(content, message, write):
    with refused(message) as caught:
        load_table(write(content), ["a", "b"])
    assert "log.csv" in str(caught.value)


def test_parquet_with_a_half_hour_offset(tmp_path):
    pd.DataFrame({"at": pd.to_datetime(["1970-01-01 05:30+05:30"])}).to_parquet(tmp_path / "log")
    found = times(load_table(tmp_path / "log", ["at"]), "at")
    assert (found.values[0], found.offset[0]) == (0, 5.5 * 3600e6)


def test_json_lines_with_nested_late_and_mixed_values(write):
    path = write('{"t":{"a":1}}\n\n{"t":{"a":"2.5"},"b":true}\n')
    table = load_table(path, ["t.a", "b"])
    assert numbers(table, "t.a").tolist() == [1, 2.5]
    assert labels(table, "b").to_list() == [None, "true"]
    assert "line 3" in table.where(1)


def test_workbooks(write):
    when = dt.datetime(2026, 3, 4, 6, 31, 7)
    rows = [[], ["Title"], ["a", "b", "at"], [1e-12, "NA", when], [], ["n/a", 7, "NA"]]
    table = load_table(write(workbook(notes=[["hello"]], log=rows)), ["a", "b", "at"])
    np.testing.assert_array_equal(numbers(table, "a"), [1e-12, np.nan])
    assert labels(table, "b").to_list() == ["NA", "7"]
    assert times(table, "at").values[0] == np.datetime64(when).astype(np.int64)
    assert "line 6" in table.where(1)
    assert "'log'" in table.notes[0]
    twice = write(workbook(march=[["a"], [1]], april=[["a"], [2]]))
    assert load_table(twice, ["a"], Reading(sheet="april")).frame.item() == 2
    with refused("'march', 'april'", "--sheet"):
        load_table(twice, ["a"])
    with refused("Did you mean 'april'"):
        load_table(twice, ["a"], Reading(sheet="Apri"))


def test_folders_patterns_and_lists(write, tmp_path):
    late = write(saved("parquet", pl.DataFrame({"A": [3.5]})), "part-10.parquet")
    early = write("b,a\nx,1\ny,2\n", "part-2.csv")
    for name in ("_SUCCESS", ".part-2.csv.crc", "plot.png", "README.txt", "_temporary/x.csv"):
        write("", name)
    assert find_files(tmp_path)[0] == find_files(f"{tmp_path}/part-*")[0] == [early, late]
    assert find_files([late, str(early)])[0] == [late, early]
    table = load_table(tmp_path, ["a"])
    assert numbers(table, "a").tolist() == [1, 2, 3.5]
    assert table.where(2) == f"row 3 (row 1 of {late})"
    assert "plot.png" in table.notes[0]
    with refused("part-10.parquet", "no column 'b'"):
        load_table(tmp_path, ["a", "b"])
    with refused("'b' is in some files"):
        load_table(tmp_path, ["a"], optional=["b"])
    with refused("given twice"):
        find_files([tmp_path, early])
    with refused("Did you mean 'part-2.csv'"):
        find_files(tmp_path / "prat-2.csv")
    with refused("No file matches"):
        find_files(tmp_path / "*.tsv")


def test_files_must_share_a_decimal_mark(write):
    with refused("decimal points", "decimal commas"):
        load_table([write("a;b\n1.5;1\n", "1.csv"), write("a;b\n1,234;0,5\n", "2.csv")], ["a"])


def test_key_value_folders_are_columns(tmp_path):
    frame = pl.DataFrame({"city": ["San José", None, "NA"], "a": [1, 2, 3]})
    frame.to_pandas().to_parquet(tmp_path, partition_cols=["city"])
    table = load_table(tmp_path, ["City", "a"])
    assert sorted(table.frame.rows(), key=lambda row: row[1]) == frame.rows()
    assert load_table(find_files(tmp_path / "city=NA")[0][0], ["city", "a"]).frame.rows() == [
        ("NA", 3)
    ]


@pytest.mark.parametrize("method", ["csv", "parquet"])
def test_limits(method, write, monkeypatch):
    path = write(saved(method, pl.DataFrame({"a": range(5000)})))
    with refused("limit is 2,000"):
        load_table(path, [f"c{i}" for i in range(limits.MAX_COLUMNS + 1)])
    monkeypatch.setattr(memory, "_bounds", lambda: [(20_000, "the machine")])
    with refused("5,00", "memory", "fewer"):
        load_table(path, ["a"])


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "hex"},
        {"separator": ";;"},
        {"decimal": ";"},
        {"date_order": "dym"},
        {"time_zone": "Europe/Pari"},
    ],
)
def test_options_are_checked(options):
    with refused(*options):
        Reading(**options)


def test_pandas_is_not_imported_for_a_file(write):
    code = (
        "import sys; from dml4ssi.read.table import load_table; "
        "load_table(sys.argv[1], ['a']); sys.exit('pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, write(saved("csv"))], check=True)
