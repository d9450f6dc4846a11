"""What earlier releases stored still opens. Add a sample for each new format; never edit one."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import YD

import dml4ssi as ssi

STORED = Path(__file__).parent / "stored"


def test_a_result_of_version_1(tmp_path):
    stored = json.loads((STORED / "result-1.json").read_text("utf-8"))
    result = ssi.Result.from_dict(stored)
    again = result.to_dict(arrays=True)
    assert all(again[name] == stored[name] for name in stored.keys() - {"format_version"})
    assert pickle.loads((STORED / "result-1.pickle").read_bytes()) == result
    result.report(tmp_path / "report.html")
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")


def test_a_schedule_of_version_1():
    path = STORED / "schedule-1.csv"
    blocks = pd.read_csv(path, parse_dates=["start"])
    log = {"at": blocks["start"], "d": blocks["arm"], "y": np.arange(len(blocks))}
    design = ssi.Switchback(schedule=path)
    result = ssi.global_effect(
        log, **YD, time="at", design=design, carryover=0, estimator="switchback-ht"
    )
    weights = log["d"] / 0.4 - (1 - log["d"]) / 0.6
    assert result.estimate == pytest.approx(np.mean(weights * log["y"]))


def test_a_checkpoint_of_version_1(tmp_path):
    path = Path(shutil.copy(STORED / "checkpoint-1.jsonl", tmp_path))
    trials = [json.loads(line) for line in path.read_text("utf-8").splitlines()[1:]]
    kept = np.mean([trial["results"][0]["estimate"] for trial in trials])
    before = path.read_bytes()
    table = ssi.run_study(ssi.world("paper-switchback"), n=200, trials=3, checkpoint=path)
    assert (table["bias"] + table["truth"]).item() == pytest.approx(kept)
    assert path.read_bytes() == before
