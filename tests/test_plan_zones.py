"""A plan for zones that spill into each other compares the ways in which they could share coins."""

import json
import pickle
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from sklearn.dummy import DummyRegressor

import dml4ssi as ssi
from dml4ssi.design.zones.reading import read_zone_map
from dml4ssi.planning import replay, switchbacks
from dml4ssi.planning.advice import coins_compared, how_to_draw
from dml4ssi.planning.assessment import Candidate
from dml4ssi.planning.sharing import zoning_of
from dml4ssi.read.options import DETECT

ZONES = [*"abcdefgh"]
STREET = {zone: [after] for zone, after in pairwise(ZONES)}
COLUMNS = {"outcome": "y", "time": "at", "market": "zone", "carryover": 0}
COLUMNS |= {"outcome_learner": DummyRegressor()}
QUICK = {"blocks": "1h", "durations": "4d", "trials": 20, "workers": 1, "progress": False}


def history(shared_shock=0.0):
    """A row for each zone and hour, with noise of variance 1 and a shock that all zones share."""
    rng, hours = np.random.default_rng(0), 96
    hour, zone = np.indices((hours, len(ZONES))).reshape(2, -1)
    y = rng.normal(size=len(hour)) + shared_shock * rng.normal(size=hours)[hour]
    at = np.datetime64("2026-03-02", "us") + (60 * hour + 5 * zone).astype("timedelta64[m]")
    return pl.DataFrame({"at": at, "zone": np.array(ZONES)[zone], "y": y})


@pytest.fixture(autouse=True)
def _one_batch(monkeypatch):
    monkeypatch.setattr(replay, "ROWS_PER_TRIAL", 1)


def test_one_coin_for_the_city_wins_where_spillover_is_all_that_differs():
    plan = ssi.plan(history(), **COLUMNS, **QUICK, neighbors=STREET, groups=4)
    table = plan.to_frame()
    assert table.select("coin", "groups").rows() == [("zone", 8), ("group", 4), ("city", 1)]
    # With k coins in the average row's reach, the variance is 4·k/n. Twenty trials give its root
    # to 16%, and the detectable effect, which is 2.8 of those, more closely.
    expected = np.sqrt(4 * np.array([4.25, 2.5, 1]) / 768)
    assert table["std_error"].to_numpy() == pytest.approx(expected, rel=0.4)
    assert table["detectable_effect"].to_numpy() == pytest.approx(2.8 * expected, rel=0.25)

    assert (plan.coin, plan.groups, plan.settings["reach"]) == ("city", 1, "2 steps")
    assert "One coin for the whole city wins" in plan.reason
    assert [note.code for note in plan.notes] == ["zone_map", "reach_chosen"]
    assert re.search(r"each zone .*\n4 groups .*\nthe city .*\nNote: ", repr(plan))
    stored = json.loads(json.dumps(plan.to_dict()))
    assert (stored["coin"], stored["candidates"][1]["groups"]) == ("city", 4)
    assert pickle.loads(pickle.dumps(plan)) == plan

    call = re.search(r"schedule\(.*\)", plan.reason)[0]
    call = call.replace("start=...", "start='2026-03-09'").replace("...", "STREET")
    drawn = eval(f"ssi.{call}")
    assert (drawn.height, drawn["group"].n_unique()) == (96 * 8, 1)


def test_smaller_coins_win_under_a_shared_shock_and_a_short_reach():
    listed = {zone: f"district {number}" for number, zone in enumerate("abcdefg")}
    listed["h"] = listed["g"]
    plan = ssi.plan(history(3), **COLUMNS, **QUICK, neighbors=STREET, reach=0, groups=listed)
    zone, group, city = plan.candidates
    assert (group.coin, group.groups) == ("listed group", 7)
    assert max(zone.std_error, group.std_error) < city.std_error / 3
    assert (plan.coin, plan.groups) in [("zone", 8), ("listed group", listed)]
    assert [note.code for note in plan.notes] == ["zone_map"]


def test_a_replay_is_the_analysis_of_the_schedule_that_it_drew(monkeypatch):
    """Exactly so in the first of a batch, and nearly so in those that keep its predictions."""
    drawn, replays, as_table, assess = [], [], replay.as_table, switchbacks.assess
    monkeypatch.setattr(replay, "as_table", lambda *a: drawn.append(as_table(*a)) or drawn[-1])
    monkeypatch.setattr(switchbacks, "assess", lambda *a: replays.append(a[1]) or assess(*a))
    log, zones = history(1), {"neighbors": STREET, "reach": 1}
    ssi.plan(log, **COLUMNS, **QUICK, **zones, groups=1)
    for trial, tolerance in ((0, 1e-9), (1, 0.25), (2, 0.25)):
        arms = drawn[trial].select("start", "arm", zone="market")
        design = ssi.Switchback(schedule=drawn[trial])
        assigned = log.with_columns(start=pl.col("at").dt.truncate("1h")).join(
            arms, ["zone", "start"]
        )
        result = ssi.global_effect(assigned, **COLUMNS, **zones, treatment="arm", design=design)
        assert abs(replays[0][trial].estimate - result.estimate) < tolerance * result.std_error


@pytest.mark.parametrize(
    ("neighbors", "counts", "reach"),
    [
        (STREET, [8, 4, 2, 1], "2 steps"),
        ({**STREET, "c": [], "f": []}, [8, 6, 4, 3, 1], "2 steps"),
        ("all", [8, 1], "all"),
    ],
)
def test_the_default_groups_and_reach(neighbors, counts, reach):
    zoning = zoning_of(neighbors, None, [], ZONES, DETECT)
    assert ([s.groups.count for s in zoning.sharings], zoning.reach) == (counts, reach)
    for groups in (sharing.groups for sharing in zoning.sharings):
        drawn = ssi.schedule(
            block=1, duration=2, markets=ZONES, neighbors=neighbors, groups=groups.count
        )
        assert groups.names == tuple(drawn["group"][::2])


def test_the_advice_says_why_a_more_precise_coin_lost_and_draws_whole_strata():
    best = Candidate("1h", "3d", 200, 0, detectable_effect=2, valid=True, coin="group", groups=4)
    city = replace(best, detectable_effect=1, valid=False, coin="city", groups=1)
    text = coins_compared(best, [best, city])
    assert text.startswith("A coin for each of 4 groups wins")
    assert "1 with one coin for the whole city (too many false positives)" in text
    part_of_the_map = read_zone_map(STREET, ZONES[:6], DETECT)
    assert (
        'duration="4d", start=..., markets=..., neighbors=..., groups=4, balance="2d", '
        "probability=0.4)"
    ) in how_to_draw(replace(best, balance="2d"), 0.4, part_of_the_map, too_short=False)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": 2}, "Give their map in neighbors"),
        ({"reach": 2, "neighbors": "none"}, "Give their map in neighbors"),
        ({"neighbors": STREET, "market": None}, "Name their column in market"),
        ({"neighbors": STREET, "reach": "3km"}, "Give it in steps"),
        ({"neighbors": "all", "groups": 2}, "takes a map"),
        ({"neighbors": STREET, "groups": {"a": 1}}, "no group for 'b'"),
        ({"neighbors": STREET, "groups": [{"a": 1}, {"a": 2}]}, "one table of groups"),
        ({"neighbors": STREET, "balance": ["2h", "markets"]}, "Balance along time"),
    ],
)
def test_what_cannot_be_planned_is_refused(given, message):
    with pytest.raises(ssi.InputError, match=message):
        ssi.plan(history(), **{**COLUMNS, **QUICK, **given})


def test_a_stored_plan_has_no_zones():
    plan = pickle.loads((Path(__file__).parent / "stored" / "plan-1.pickle").read_bytes())
    assert (plan.coin, plan.groups, plan.notes, plan.candidates[0].coin) == (None, None, (), None)
    assert "coin" not in repr(plan) + str(plan.to_frame().columns)
