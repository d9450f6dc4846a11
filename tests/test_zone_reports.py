"""A map of zones in flags and experiment files, and the split by zones in reports."""

import json
import pickle
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from matplotlib.text import Text

import dml4ssi as ssi
from dml4ssi.decision.experiment import read_experiment

FILE = """
format_version = 1
log = "orders.csv"
effect = "global"
treatment = "d"
time = "at"
market = "zone"
block = "1h"
carryover = "10m"
{keys}
[metrics.y]
good = "up"
role = "goal"
{own}
"""
CENTRES = pl.DataFrame({"zone": [*"abcde"], "x_km": range(5), "y_km": [0.1, 0.3] * 2 + [0.1]})
FLAGS = "--outcome y --treatment d --time at --market zone --block 1h --carryover 10m"


@pytest.fixture(scope="module")
def orders():
    """Five zones in a line. Each gains 2 from its own coin, and loses 0.5 to each neighbour's."""
    rng = np.random.default_rng(0)
    coins = rng.integers(2, size=(96, 5))
    beside = np.abs(np.subtract.outer(range(5), range(5))) == 1
    minute, zone = np.sort(rng.integers(96 * 60, size=4000)), rng.integers(5, size=4000)
    level = (5 + 2 * coins - 0.5 * coins @ beside)[minute // 60, zone]
    at = np.datetime64("2026-03-02", "ms") + minute.astype("timedelta64[m]")
    columns = {"at": at, "zone": CENTRES["zone"][zone], "d": coins[minute // 60, zone]}
    return pl.DataFrame({**columns, "y": rng.normal(level)})


@pytest.fixture(scope="module")
def card(orders, tmp_path_factory):
    folder = tmp_path_factory.mktemp("zones")
    orders.write_csv(folder / "orders.csv")
    CENTRES.write_csv(folder / "zones.csv")
    text = FILE.format(keys='neighbors = "zones.csv"\nreach = 1', own='reach = "1500m"')
    (folder / "experiment.toml").write_text(text)
    return ssi.run_experiment(folder / "experiment.toml")


def keywords_from(folder, keys):
    (folder / "experiment.toml").write_text(FILE.format(keys=keys, own=""))
    experiment = read_experiment(folder / "experiment.toml")
    return experiment.metrics[0].keywords, experiment.inputs


@pytest.mark.parametrize("written", ['"all"', '"none"', '[["a", "b"], [1, 2]]', '{ a = ["b"] }'])
def test_a_word_or_an_inline_map_is_no_path(tmp_path, written):
    keys = f"neighbors = {written}\nreach = 2"
    keywords, inputs = keywords_from(tmp_path, keys)
    assert tomllib.loads(keys).items() <= keywords.items()
    assert [Path(path).name for path in inputs] == ["experiment.toml", "orders.csv"]


@pytest.mark.parametrize("keys", ["neighbors = true", "reach = [1, 2]", "reach = true"])
def test_a_key_of_the_wrong_type_is_refused(tmp_path, keys):
    with pytest.raises(ssi.InputError, match=f"{keys.split()[0]} takes"):
        keywords_from(tmp_path, keys)


def test_a_scorecard_shows_the_split_at_the_metrics_own_reach(card, tmp_path):
    card.report(tmp_path / "card.html")
    for shown in (repr(card), card._repr_html_(), (tmp_path / "card.html").read_text("utf-8")):
        assert re.search("reach: 1500m.*own zone.*spillover", shown, re.DOTALL)
    assert (card.verdict, card.to_frame()["reach"].to_list()) == ("launch", ["1500m"])
    stored = json.loads(json.dumps(card.to_dict(arrays=True)))
    assert repr(ssi.Scorecard.from_dict(stored)) == repr(pickle.loads(pickle.dumps(card)))
    assert repr(ssi.Scorecard.from_dict(stored)) == repr(card)


def test_a_frame_names_the_parts_and_each_estimates_reach(card):
    result = card["y"].result
    rows = result.to_frame(details=True).select("field", "name", "reach", "estimate").rows()
    assert ("direct", "own zone", "1500m", result.direct.estimate) in rows
    assert ("reach_curve", "all", "all", result.reach_curve[-1].estimate) in rows
    assert "reach" not in replace(result, spillover=None).to_frame().columns


def test_no_report_overwrites_the_map(card, run):
    path = card["y"].result.settings["neighbors"]
    for answer in (card, card["y"].result):
        with pytest.raises(ssi.InputError, match="overwrite the input"):
            answer.report(path)
    assert "overwrite the input" in run(f"run {card.inputs[0]} --report {path}")[2]
    line = f"global {card['y'].result.settings['log']} {FLAGS} --neighbors {path} --report {path}"
    assert "overwrite the input" in run(line)[2]
    assert pl.read_csv(path).equals(CENTRES)


def test_flags_give_what_the_file_does(card, run):
    result = card["y"].result
    flags = f"{FLAGS} --neighbors {result.settings['neighbors']} --reach 1.5 --json"
    stored = json.loads(run(f"global {result.settings['log']} {flags}")[1])
    assert (stored["estimate"], stored["settings"]["reach"]) == (result.estimate, "1.5km")


def test_a_drafts_offer_of_neighbors_can_be_taken_up(run, orders):
    orders.write_csv("orders.csv")
    run("init orders.csv")
    draft = Path("experiment.toml")
    draft.write_text(draft.read_text("utf-8").replace("# neighbors =", "neighbors ="), "utf-8")
    assert "reach: all" in run("run experiment.toml")[1]


def test_the_plots_mark_the_reach_that_was_used(card):
    result = card["y"].result
    assert result.plot("reach").axes[0].get_xlabel() == "reach (1500m was used)"
    series = result.series["zones"]
    axes = result.plot("zones").axes[0]
    (dots,) = axes.collections
    assert dots.get_sizes() / series["rows"] == pytest.approx(
        dots.get_sizes()[0] / series["rows"][0]
    )
    assert (dots.get_edgecolors()[:, 3] > 0).tolist() == series["in_reach_of_busiest"]
    assert {*"abcde"} <= {text.get_text() for text in axes.findobj(Text)}


def test_a_large_map_shows_one_city_with_a_colour_for_each_coin(card):
    zone = np.arange(2000)
    series = {
        "name": zone,
        "x": zone // 40,
        "y": zone % 40,
        "rows": 2000 - zone,
        "coin": zone // 40,
    }
    series |= {"in_reach_of_busiest": zone < 3, "pool": zone // 1000}
    plain = {name: values.tolist() for name, values in series.items()}
    axes = replace(card["y"].result, series={"zones": plain}).plot("zones").axes[0]
    colours = axes.collections[0].get_facecolors().reshape(25, 40, 4)
    assert (colours == colours[:, :1]).all() and (colours[1:] != colours[:-1]).any(axis=2).all()
    assert "1,000 of 2,000" in axes.get_xlabel() and not axes.texts
