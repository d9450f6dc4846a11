"""Outputs: none replaces an input, each is checked first, and each goes where it is pointed."""

import io
import os
import stat
import sys
import threading
from pathlib import Path

import polars as pl
import pytest
from helpers import YD, switchback_log

import dml4ssi as ssi
from dml4ssi.cli.main import main
from dml4ssi.output import atomic, write_table

DIRECT = "direct --outcome fare --treatment discount --propensity 0.5"
TABLE = pl.DataFrame({"market": ["Łódź"]})


@pytest.fixture
def no_work(monkeypatch):
    for name in ("direct_effect", "global_effect", "run_study", "schedule"):
        monkeypatch.setattr(ssi, name, lambda *_, **__: pytest.fail("the work began"))


@pytest.mark.parametrize(
    "line",
    [
        f"{DIRECT} rides.csv --report rides.csv",
        f"{DIRECT} rides.csv --report logs/../rides.csv",
        f"{DIRECT} rides.csv --report soft.html",
        f"{DIRECT} soft.html --report rides.csv",
        f"{DIRECT} rides.csv --report logs/hard.csv",
        f"{DIRECT} logs --report rides.csv",
        f"{DIRECT} 'ri*.csv' --report rides.csv",
        f"{DIRECT} other.csv rides.csv --report rides.csv",
        f"{DIRECT} other.csv --auxiliary rides.csv --report rides.csv",
        "global other.csv --outcome y --treatment d --schedule rides.csv --report rides.csv",
        "study rental --checkpoint rides.csv --out rides.csv",
        "study rental --checkpoint new.csv --out ./new.csv",
    ],
)
def test_no_output_replaces_an_input(run, no_work, line):
    before = Path("rides.csv").read_bytes()
    Path("logs").mkdir()
    Path("logs/hard.csv").hardlink_to("rides.csv")
    Path("soft.html").symlink_to("rides.csv")
    Path("other.csv").write_bytes(before)
    code, _, error = run(line)
    assert (code, Path("rides.csv").read_bytes()) == (2, before)
    assert "would overwrite the input" in error


def test_nor_the_file_on_standard_input(run, no_work):
    saved = os.dup(0)
    try:
        with Path("rides.csv").open("rb") as file:
            os.dup2(file.fileno(), 0)
        assert "the input, standard input" in run(f"{DIRECT} - --report rides.csv")[2]
    finally:
        os.dup2(saved, 0)


def test_nor_does_a_results_report(tmp_path):
    log, paths = switchback_log(300), [tmp_path / "it's a log.csv", tmp_path / "it's a plan.csv"]
    log.to_csv(paths[0])
    arms = log["d"][::10].tolist()
    write_table(
        pl.DataFrame({"start": range(0, 300, 10), "end": range(10, 301, 10), "arm": arms}), paths[1]
    )
    result = ssi.global_effect(
        paths[0], **YD, design=ssi.Switchback(schedule=paths[1]), carryover=2
    )
    for path in paths:
        with pytest.raises(ssi.InputError, match="would overwrite the input"):
            ssi.Result.from_dict(result.to_dict()).report(path)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study rental --out r.json", "end the name in .csv or .parquet"),
        ("study rental --out .", "is a folder"),
        ("study rental --out rides.csv/r.csv", "Not a directory"),
        (f"{DIRECT} rides.csv --report .", "is a folder"),
        (f"{DIRECT} rides.csv --report pages/", "is a folder"),
        (f"{DIRECT} rides.csv --report ''", "not a path"),
        (f"{DIRECT} rides.csv --report {'x' * 300}.html", "too long"),
        ("schedule --block 1 --duration 8 --out plan.xlsx", "end the name"),
        ("reproduce --out taken", "is a folder"),
    ],
)
def test_outputs_are_checked_before_the_work(run, no_work, line, message):
    Path("taken/4-switchback-vs-ht.png").mkdir(parents=True)
    code, out, error = run(line)
    assert (code, out) == (2, "")
    assert message in error


def test_writing_keeps_the_mode_and_follows_a_link(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.touch()
    real.chmod(0o640)
    link.symlink_to(real)
    write_table(TABLE, link)
    assert link.is_symlink()
    assert stat.S_IMODE(real.stat().st_mode) == 0o640
    with pytest.raises(ZeroDivisionError), atomic(link) as scratch:
        scratch.write_text(str(1 / 0))
    assert real.read_text("utf-8") == "market\nŁódź\n"
    assert sorted(tmp_path.iterdir()) == [link, real]


def test_a_pipe_is_written_into(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    heard = []
    reader = threading.Thread(target=lambda: heard.append(pipe.read_text("utf-8")), daemon=True)
    reader.start()
    write_table(TABLE, pipe)
    reader.join(30)
    assert heard == ["market\nŁódź\n"]
    assert pipe.is_fifo()


def test_csv_on_standard_output_is_utf8(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), encoding="cp1252"))
    with pytest.raises(SystemExit, match="0"):
        main(["schedule", "--block", "1", "--duration", "2", "--markets", "Łódź"])
    assert pl.read_csv(raw.getvalue())["market"].to_list() == ["Łódź"] * 2
