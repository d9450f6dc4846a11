"""Groups of adjacent zones that share a coin: forming them, and drawing their schedule."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import YD
from scipy import sparse, spatial
from scipy.sparse import csgraph

import dml4ssi as ssi
from dml4ssi.design.zones.grouping import form_groups
from dml4ssi.design.zones.zone_map import ZoneMap

STORED = Path(__file__).parent / "stored"
ROWS = {"block": 2, "duration": 80}
STREET = {"a": ["b"], "b": ["c"], "c": ["d"], "d": ["e"], "e": ["f"]}
HALVES = {"a": "west", "b": "west", "c": "west", "d": "east", "e": "east", "f": "east"}


def grid(side):
    cells = [(row, column) for row in range(side) for column in range(side)]
    return {
        f"{r}-{c}": [f"{a}-{b}" for a, b in ((r + 1, c), (r, c + 1)) if max(a, b) < side]
        for r, c in cells
    }


def partition(schedule):
    return {frozenset(zones) for zones in schedule.group_by("group").agg("market")["market"]}


def arms(schedule):
    return schedule["arm"].to_numpy().reshape(schedule["market"].n_unique(), -1)


def test_a_grid_is_cut_into_its_quarters():
    quarters = {
        frozenset(f"{r + top}-{c + left}" for r in range(3) for c in range(3))
        for top in (0, 3)
        for left in (0, 3)
    }
    assert partition(ssi.schedule(**ROWS, neighbors=grid(6), groups=4)) == quarters


@pytest.mark.parametrize(("zones", "count"), [(5, 2), (36, 5), (36, 12), (200, 25), (2000, 50)])
def test_groups_are_connected_compact_and_of_about_one_size(zones, count):
    points = np.random.default_rng(zones).random((zones, 2))
    corners = spatial.Delaunay(points).simplices
    ends = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(corners.size), ends), shape=(zones, zones))
    touching = 1.0 * (links + links.T > 0)
    zone_map = ZoneMap(tuple(map(str, range(zones))), np.zeros(zones, int), touching)
    group = form_groups(zone_map, count)

    sizes = np.bincount(group)
    assert len(sizes) == count
    assert np.abs(sizes - zones / count).max() <= max(1, 0.3 * zones / count)
    for inside in (np.flatnonzero(group == number) for number in range(count)):
        assert csgraph.connected_components(touching[inside][:, inside])[0] == 1
    # In a triangular lattice, a compact group of n zones has 3n − √(12n − 3) links within it.
    size = zones / count
    a, b = touching.nonzero()
    assert np.sum(group[a] == group[b]) / 2 > 0.85 * count * (3 * size - (12 * size - 3) ** 0.5)


def test_the_groups_do_not_depend_on_the_zones_order_or_the_seed():
    city = grid(5)
    shuffled = [*map(str, np.random.default_rng(0).permutation([*city]))]
    first = ssi.schedule(**ROWS, neighbors=city, groups=6)
    second = ssi.schedule(**ROWS, neighbors=city, groups=6, markets=shuffled, seed=1)
    assert partition(first) == partition(second)


def test_separate_pools_are_not_joined():
    islands = {**STREET, "x": ["y"], "y": ["z"]}
    found = partition(ssi.schedule(**ROWS, neighbors=islands, groups=3))
    assert found == {frozenset("abc"), frozenset("def"), frozenset("xyz")}
    with pytest.raises(ssi.InputError, match=r"3 parts that do not touch.*3 or more, or for 1"):
        ssi.schedule(**ROWS, neighbors={**islands, "p": ["q"]}, groups=2)
    assert len(partition(ssi.schedule(**ROWS, neighbors=islands, groups=1))) == 1


@pytest.mark.parametrize("drawn", [{}, {"balance": 8}, {"probability": 0.3}, {"kind": "optimal"}])
def test_each_group_gets_the_arms_that_a_market_would(drawn):
    grouped = ssi.schedule(**ROWS, **drawn, neighbors=STREET, groups=3)
    markets = ssi.schedule(**ROWS, **drawn, markets=["1", "2", "3"])
    assert np.array_equal(arms(grouped), arms(markets).repeat(2, axis=0))
    assert grouped["format_version"][0] == markets["format_version"][0]


def test_a_map_alone_changes_no_arm():
    assert ssi.schedule(**ROWS, neighbors=STREET).equals(ssi.schedule(**ROWS, markets=[*HALVES]))


def test_groups_can_be_listed_in_any_form(tmp_path):
    table = pd.DataFrame({"Zone": [*HALVES], "Group": [*HALVES.values()]})
    table.to_csv(tmp_path / "groups.csv", index=False)
    expected = ssi.schedule(**ROWS, groups=HALVES)
    assert dict(expected.select("market", "group").rows()) == HALVES
    for groups in (table, tmp_path / "groups.csv", pd.Series(HALVES), expected):
        assert ssi.schedule(**ROWS, groups=groups).equals(expected)
    numbered = ssi.schedule(**ROWS, groups={1: 7, 2: 7, 10: 8})
    assert partition(numbered) == {frozenset(["1", "2"]), frozenset(["10"])}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"groups": 2}, "needs the zones' names"),
        ({"neighbors": "all"}, "needs the zones' names"),
        ({"markets": [*HALVES], "groups": 2}, "takes a map"),
        ({"neighbors": STREET, "groups": 7}, "6 zones cannot form 7 groups"),
        ({"neighbors": STREET, "groups": 0}, "whole number of at least 1"),
        ({"neighbors": STREET, "groups": 2.5}, "whole number of at least 1"),
        ({"neighbors": STREET, "groups": True}, "whole number of at least 1"),
        ({"neighbors": STREET, "groups": {"a": 1, "b": 1}}, "no group for 'c'"),
        ({"groups": HALVES, "markets": ["a", "z"]}, "no group for 'z'"),
        ({"groups": {"west": ["a", "b"]}}, "from each zone to its group"),
        ({"groups": [["a", "b"], ["c"]]}, "from each zone to its group"),
        ({"groups": {}}, "lists no zones"),
        ({"groups": {"a": 1, "b": None}}, "row 2 lacks a zone or a group"),
        ({"groups": {"zone": ["a", "a"], "group": [1, 2]}}, "'a' in several groups"),
        ({"groups": HALVES, "balance": "markets"}, "Balance along time"),
        ({"neighbors": STREET, "balance": "markets"}, "Balance along time"),
        ({"neighbors": STREET, "groups": 2, "flip": 8}, "Alternation ties"),
    ],
)
def test_what_cannot_be_drawn_or_analysed_is_refused(given, message):
    with pytest.raises(ssi.InputError, match=message):
        ssi.schedule(**ROWS, **given)


def test_one_coin_for_all_may_alternate():
    found = arms(ssi.schedule(**ROWS, neighbors=STREET, groups=1, kind="alternating"))
    assert (found == found[0]).all() and (np.diff(found[0]) != 0).all()


def test_the_command_forms_groups_and_keeps_its_inputs(run):
    Path("map.csv").write_text("zone,neighbor\na,b\nb,c\nc,d\nd,e\ne,f\n", "utf-8")
    command = "schedule --block 2 --duration 80 --neighbors map.csv --groups"
    assert run(f"{command} 2 --out drawn.csv")[0] == 0
    assert partition(pl.read_csv("drawn.csv")) == {frozenset("abc"), frozenset("def")}
    assert run(f"{command} drawn.csv")[1] == Path("drawn.csv").read_text("utf-8")
    code, _, error = run(f"{command} 2 --out map.csv")
    assert code == 2 and "overwrite the input" in error


def test_a_stored_schedule_with_groups():
    path = STORED / "schedule-1-groups.csv"
    blocks = pd.read_csv(path, parse_dates=["start"])
    log = {"at": blocks["start"], "zone": blocks["market"], "d": blocks["arm"], "y": blocks.index}
    options = {"time": "at", "market": "zone", "carryover": 0, "estimator": "switchback-ht"}
    result = ssi.global_effect(log, **YD, **options, design=ssi.Switchback(schedule=path))
    assert result.estimate == pytest.approx(np.mean((4 * log["d"] - 2) * log["y"]))


@pytest.mark.parametrize(
    "neighbors",
    [
        {"a": ["b"], "b": ["c"], "c": ["d"]},
        {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"]},
        pd.Series({"a": ["b"], "b": ["c"], "c": ["d"]}),
        [("b", "a"), ("c", "d"), ("c", "b")],
        {"zone": [*"abc"], "neighbor": [*"bcd"]},
        {"zone": [*"dcba"], "x": [3, 2, 1, 0], "y": [0, 0.1, 0, 0.1]},
        {"a": (0, 0), "b": (1, 0.1), "c": (2, 0), "d": (3, 0.1)},
        ("map.csv", "a,b\nb,c\nc,d\n"),
        ("map.csv", "from,to,km\na,b,1.5\nb,c,2\nc,d,1\n"),
        ("map.csv", "zone,lat,lon,n\na,45,5,1\nb,45,5.01,2\nc,45,5.02,3\nd,45,5.03,4\n"),
        ("map.json", '{"a": ["b"], "b": ["c"], "c": ["d"]}'),
    ],
)
def test_the_markets_are_the_maps_zones(neighbors, tmp_path):
    if isinstance(neighbors, tuple):
        name, text = neighbors
        neighbors = tmp_path / name
        neighbors.write_text(text, "utf-8")
    drawn = ssi.schedule(**ROWS, neighbors=neighbors, groups=2)
    assert drawn.equals(ssi.schedule(**ROWS, groups={"a": 1, "b": 1, "c": 2, "d": 2}))


def test_a_zone_may_be_called_na():
    drawn = ssi.schedule(**ROWS, neighbors={"zone": ["NA", "SA"], "neighbor": ["SA", "n/a"]})
    assert set(drawn["market"]) == {"NA", "SA"}
