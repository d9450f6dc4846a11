"""Reading a map of zones, and which zones it puts within reach of which."""

import json
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from dml4ssi import InputError
from dml4ssi.design.zones.reading import read_zone_map
from dml4ssi.design.zones.zone_map import OWN_ZONE, WHOLE_POOL
from dml4ssi.read.options import Reading

ZONES = ("A", "B", "C", "D")
PAIRS = {"zone": ["A", "B", "D"], "neighbor": ["B", "C", None]}
CHAIN = [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]  # and D is an island
PLANE = {"zone": ZONES, "x": [0, 1, 2, 3.5], "y": [0, 0, 0, 0]}
PARIS = {"zone": ZONES, "lat": [48.85, 48.86, 48.87, 48.88], "lon": [2.35, 2.36, 2.34, 2.35]}


def read(neighbors, zones=ZONES, **reading):
    return read_zone_map(neighbors, tuple(map(str, zones)), Reading(**reading))


def within(zone_map, reach):
    return zone_map.within(zone_map.parse_reach(reach)).toarray()


def placed(points, east="x", north="y"):
    count = len(points)
    return read({"zone": range(count), east: points[:, 0], north: points[:, 1]}, range(count))


def grid(side):
    return np.indices((side, side)).reshape(2, -1).T.astype(float)


@pytest.mark.parametrize(
    "neighbors",
    [
        PAIRS,
        pl.DataFrame(PAIRS),
        pl.LazyFrame(PAIRS),
        pd.DataFrame(PAIRS),
        pl.DataFrame(PAIRS).to_arrow(),
        duckdb.from_arrow(pl.DataFrame(PAIRS).to_arrow()),
        {"metres": [3, 4, 5], **PAIRS},
        {"zone_x": PAIRS["zone"], "zone_y": PAIRS["neighbor"]},
        [("A", "B"), ("B", "A"), ("A", "B"), ("C", "B"), ("D", "D")],
        [{"from": "A", "to": "B"}, {"from": "B", "to": "C"}, {"from": "D"}],
        np.array([["A", "B"], ["B", "C"], ["D", ""]]),
        {"B": {"A", "C"}, "D": []},
        {"A": "B", "B": ["C"], "D": None},
        pd.Series({"B": ["A", "C"], "D": []}),
    ],
)
def test_every_form_of_pairs_gives_the_same_map(neighbors):
    zone_map = read(neighbors)
    assert zone_map.touching.toarray().tolist() == CHAIN
    assert zone_map.pool.tolist() == [0, 0, 0, 1]
    assert "2 separate pools" in zone_map.notes[0] and zone_map.notes[0].code == "zone_map"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("map.csv", "zone;touches\r\nA;B\r\nB;C\r\nD;NA\r\n"),
        ("headless.csv", "A,B\nB,C\nD,\n"),
        ("titled.csv", "Zones of the city\n\nzone,neighbor\nA,B\nB,C\nD,\n"),
        ("map.json", json.dumps({"B": ["A", "C"], "D": []})),
        ("map.jsonl", '{"a": "A", "b": "B"}\n{"a": "B", "b": "C"}\n{"a": "D"}\n'),
    ],
)
def test_a_file_is_read_whatever_the_logs_own_options(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read(tmp_path / name, separator="|", sheet="log").touching.toarray().tolist() == CHAIN


def test_labels_match_as_the_log_reads_them():
    numbered = {"row": [0, 1, 2], "a": [1.0, 2.0, 4.0], "b": [2, 3, np.nan], "weight": [1, 1, 1]}
    assert read(numbered, [1, 2, 3, 4]).touching.toarray().tolist() == CHAIN
    assert read([("007", "NA"), ("7", None)], ["007", "7", "NA"]).pool.tolist() == [0, 1, 0]


def test_two_numbers_for_each_zone_are_a_place_unless_they_are_its_neighbours():
    assert read({1: (2, 3), 2: (1, 3), 3: (1, 2)}, [1, 2, 3]).coordinates is None
    corners = read(dict(enumerate(map(tuple, grid(2).astype(int)))), range(4))
    assert np.array_equal(corners.coordinates, grid(2))
    assert np.array_equal(read(pd.Series([*map(tuple, grid(2))]), range(4)).coordinates, grid(2))
    with pytest.raises(InputError, match="coordinates or its neighbours"):
        read({1: (2, 3), 2: (3, 1), 3: (4, 1), 4: (1, 2)}, [1, 2, 3, 4])


def test_steps_are_shortest_paths_and_pass_through_zones_that_the_log_lacks():
    pairs = np.random.default_rng(0).integers(40, size=(60, 2))
    links = np.zeros((40, 40))
    links[tuple(pairs.T)] = 1
    logged = np.unique(pairs)[::2]
    steps = csgraph.shortest_path(links, directed=False)[np.ix_(logged, logged)]
    zone_map = read(pairs, logged)
    for reach in (0, 1, 2, 5, 10**9):
        assert np.array_equal(within(zone_map, reach), steps <= reach)
    assert np.array_equal(within(zone_map, "all"), np.isfinite(steps))
    assert "still count as steps" in zone_map.notes[0]


def test_degrees_give_great_circle_distances_across_the_date_line():
    points = np.random.default_rng(1).normal([180, -17], 0.05, (60, 2))
    points[:, 0] = (points[:, 0] + 180) % 360 - 180
    km = 6371.0088 * haversine_distances(np.radians(points[:, ::-1]))
    zone_map = placed(points, "Start Station Longitude", "startStationLat")
    for reach, size in {"3km": 3, "2500 m": 2.5, "2mi": 3.218688}.items():
        assert np.array_equal(within(zone_map, reach), km <= size)
    assert cdist(zone_map.coordinates, zone_map.coordinates) == pytest.approx(km, abs=1e-3)


@pytest.mark.parametrize(
    ("scale", "east", "north", "said"),
    [
        (1, "x", "y", "taken to be km"),
        (1000, "Easting", "Northing", "taken to be m"),
        (1000, "x_m", "y_m", "1000 m away"),
        (1 / 1.609344, "X (miles)", "Y (miles)", "0.62 mi away"),
    ],
)
def test_a_planes_unit_comes_from_its_names_or_its_spacing(scale, east, north, said):
    zone_map = placed(scale * grid(5), east, north)
    near = cdist(grid(5), grid(5)) <= 2
    assert np.array_equal(within(zone_map, "2km"), near)
    assert np.array_equal(within(zone_map, 2 * scale), near)
    assert said in zone_map.notes[0]


def test_trips_place_their_stations_and_strays_are_named():
    trips = {"Minutes": [1, 2, 3, 3]}
    for end, stations, north in (("Start", [1, 2, 2, 1], 40.7), ("End", [3, 3, 1, 9], 40.7)):
        known = np.array(stations) < 9
        trips[f"{end} Station ID"] = stations
        trips[f"{end} Station Latitude"] = known * (north + np.array(stations) / 100)
        trips[f"{end} Station Longitude"] = known * -74.0
    zone_map = read(trips, [1, 2, 3])
    assert within(zone_map, "1.2km").tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    assert "'9' are blank or (0, 0)" in zone_map.notes[0]


def test_coordinates_touch_as_in_the_gabriel_graph():
    assert np.array_equal(placed(grid(6)).touching.toarray(), cdist(grid(6), grid(6)) == 1)
    line = np.outer(np.arange(50), [3, 4])
    assert np.array_equal(placed(line).touching.toarray(), cdist(line, line) == 5)
    points = np.random.default_rng(2).uniform(0, 9, (60, 2))
    squares = cdist(points, points) ** 2
    # The least of |ac|² + |cb|² over other points c, which is under |ab|² inside the circle.
    others = np.where(squares > 0, squares, np.inf)
    detour = (others[:, None, :] + others[None, :, :]).min(axis=2)
    touching = placed(points).touching.toarray() > 0
    assert (detour > squares)[touching].all() and touching[detour > 1.02 * others].all()


def test_far_cities_are_pools_of_their_own_and_a_far_suburb_is_not():
    cities = placed(np.vstack([grid(3), grid(3) + 200]), "x_km", "y_km")
    assert cities.pool.tolist() == [0] * 9 + [1] * 9 and "2 separate cities" in cities.notes[0]
    assert np.array_equal(within(cities, "900km"), within(cities, "all"))
    assert not placed(np.vstack([grid(3), grid(3) + 12]), "x_km", "y_km").pool.any()
    assert not placed(300 * grid(3), "x_km", "y_km").pool.any()


def test_a_grids_candidates_fall_between_its_distances():
    zone_map = placed(grid(20), "x_km", "y_km")
    reaches = zone_map.candidate_reaches()
    assert [zone_map.within(reach).sum(axis=1).max() for reach in reaches][:3] == [5, 9, 13]
    distances = np.unique(cdist(grid(20), grid(20)))
    assert all(np.abs(distances / reach.size - 1).min() > 0.01 for reach in reaches)


@pytest.mark.parametrize("count", [2, 3, 5, 36, 2000])
@pytest.mark.parametrize("layout", ["scattered", "line", "doubled", "one point", "degrees"])
def test_candidates_grow_stay_small_and_parse_back(count, layout):
    points = np.random.default_rng(count).uniform(0, np.sqrt(count), (count, 2))
    zone_map = {
        "scattered": lambda: placed(points),
        "line": lambda: placed(points[:, [0, 0]], "x_m", "y_m"),
        "doubled": lambda: placed(points[np.arange(count) // 2]),
        "one point": lambda: placed(np.ones((min(count, 50), 2))),
        "degrees": lambda: placed(points / 300 + 40, "lng", "lat"),
    }[layout]()
    reaches, count = zone_map.candidate_reaches(), len(zone_map.zones)
    in_reach = np.array([zone_map.within(reach).nnz / count for reach in reaches])
    assert reaches == sorted(reaches) and (np.diff(in_reach) > 0).all() and not zone_map.pool.any()
    assert (in_reach < min(count, 100)).all() and (in_reach[1:] <= 0.75 * count).all()
    if count >= 36 and layout != "one point":
        assert 3 <= len(reaches) <= 7 and 3.5 < in_reach[0] < 5.5
    for reach in (*reaches, zone_map.parse_reach("1 step"), OWN_ZONE, WHOLE_POOL):
        assert pickle.loads(pickle.dumps(zone_map)).parse_reach(str(reach)) == reach


def test_reaches_are_named_and_ordered_alike_in_every_unit():
    chain = read([(zone, zone + 1) for zone in range(9)], range(10))
    assert [*map(str, chain.candidate_reaches())] == ["1 step", "2 steps", "3 steps", "4 steps"]
    assert len({chain.parse_reach(reach) for reach in (2, 2.0, "2", "2 Steps")}) == 1
    paris = read(PARIS)
    assert paris.parse_reach("300m") == paris.parse_reach("0.3km") < paris.parse_reach("1mi")
    for zone_map in (chain, paris, read("all"), read("none")):
        zeros = [zone_map.parse_reach(reach) for reach in (0, "0km", "0 steps")]
        assert set(zeros) == {OWN_ZONE} and set(map(str, zeros)) == {"0"}


@pytest.mark.parametrize(
    ("neighbors", "reach", "message"),
    [
        ([("A", "B")], 0, "lacks 2 of the log's 4 zones: 'C', 'D'.*blank partner"),
        ([("A", "B"), ("C", "d")], 0, "'d' where the log has 'D'"),
        ([("A", "B;C"), ("B", "A"), ("C", "D")], 0, "lists several zones"),
        ({"zone": ZONES, "size": [5, 6, 7, 8]}, 0, "'size' holds no zones"),
        ({"a": ZONES, "b": ZONES, "c": ZONES, "from": ZONES}, 0, "could all hold zones"),
        (pd.DataFrame(CHAIN, columns=ZONES), 0, "matrix"),
        ([], 0, "empty"),
        (True, 0, "not a map"),
        ("nothing.csv", 0, "no file"),
        ("All", 0, "write 'all'"),
        ("-", 0, "Save it to a file"),
        ([*zip(*PAIRS.values(), strict=True), ("A", "C.")], 0, "'C.' where the log has 'C'"),
        ({**PLANE, "zone": [*"abcd"]}, 0, "no column with the log's zones"),
        ({**PLANE, "y": [0, 0, 0, None]}, 0, "blank.*'D'"),
        ({name: [*PLANE[name], 9 if name != "zone" else "A"] for name in PLANE}, 0, "one row"),
        ({**PARIS, "lat": [139.7] * 4}, 0, "beyond 90.*swapped"),
        ({**PARIS, "lat": [-74.0] * 4}, 0, "Antarctic.*swapped"),
        ({**PARIS, "lat": [48.8, 48.9, 48.7, 2.3], "lon": [2.3, 2.3, 2.3, 48.8]}, 0, "'D'.*swap"),
        ({**PARIS, "lat": [48.8, 48.9, 48.7, 0], "lon": [2.3, 2.3, 2.3, 0]}, 0, r"\(0, 0\).*'D'"),
        (PARIS, 3, "'3km' or '3 steps'"),
        ({"zone": ZONES, "x": PARIS["lon"], "y": PARIS["lat"]}, "3km", "lat and lon"),
        (PAIRS, "3km", "in steps"),
        (PAIRS, 1.5, "whole"),
        (PAIRS, -1, "must be"),
        (PAIRS, True, "must be"),
        ("all", 2, "needs a map"),
    ],
)
def test_a_faulty_map_or_reach_is_refused_with_a_remedy(neighbors, reach, message):
    with pytest.raises(InputError, match=message):
        read(neighbors).parse_reach(reach)
