"""The world of zones that share cars."""

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import dml4ssi as ssi
from dml4ssi.simulate import worlds, zone_arms, zones
from dml4ssi.simulate.city import city_of

HOUR = pl.col("at").dt.truncate("1h")


@pytest.mark.parametrize("count", [3, 5, 30, 2000])
def test_the_map_is_connected_and_its_groups_are_even(count):
    city = city_of(count)
    links = sparse.csr_array((np.ones(len(city.touching)), tuple(city.touching.T)), (count, count))
    assert csgraph.connected_components(links, directed=False)[0] == 1
    assert np.hypot(*np.subtract(*city.centres[city.touching.T]).T).max() < 4
    sizes = np.bincount(city.groups(3))
    assert (len(sizes), np.ptp(sizes) <= 1) == (3, True)


def test_the_truth_of_zones_that_are_apart_is_that_of_loss_systems():
    """Each car turns away the share a/(1 + a) of its riders, where a is its load in erlangs."""
    market = zones.SharedCars(zones=5, sharing="none", cycle=0, weather=0)
    sizes = market.city.sizes
    load = market.requests * sizes * (22.5 / 60) / np.maximum(1, (market.cars * sizes).round())
    treated, control = (np.average(a / (1 + a * load), weights=sizes) for a in (0.9, 0.45))
    truth = zones.launch_effects(market)["booked"]
    assert truth.error < 6e-4
    assert truth.effect == pytest.approx(treated - control, abs=3 * truth.error)


@pytest.mark.parametrize("sharing", zones.SHARING)
def test_treating_one_zone_moves_those_that_share_its_cars(sharing):
    market = zones.SharedCars(sharing=sharing)
    busiest = market.city.sizes.argmax()

    def bookings(treated_zone):
        arms = (np.arange(30) == treated_zone)[:, None].astype(np.int8)
        schedule = zone_arms.Scheduled(arms, np.array([]), 3 * 1440, zone_arms.START)
        log = market.draw(schedule, 0, np.random.default_rng(0))
        return log.group_by("zone").agg(pl.sum("booked")).sort("zone")["booked"].to_numpy()

    change = bookings(busiest) - bookings(None)
    others = np.delete(change, busiest)
    assert change[busiest] > 0
    assert not others.any() if sharing == "none" else others.sum() < -change[busiest] / 5


def test_groups_share_their_coins_over_whole_days():
    world = ssi.world("zones", groups=4, days=2)
    log = world.simulate(world.rows)
    assert log.equals(world.simulate(world.rows))
    assert log.select(HOUR.n_unique()).item() == 48
    group = dict(zip(world.centres["zone"], city_of(30).groups(4).tolist(), strict=True))
    arms = log.group_by(HOUR, pl.col("zone").replace_strict(group)).agg(pl.col("d").n_unique())
    assert arms["d"].max() == 1
    assert log.group_by(HOUR).agg(pl.col("d").n_unique())["d"].max() == 2
    assert ssi.world("zones", groups=group, days=2).simulate(world.rows).equals(log)


def test_a_schedule_is_followed():
    names = city_of(30).names.to_list()
    blocks = ssi.schedule(block="1h", duration="1d", start="2026-05-04", markets=names)
    log = ssi.world("zones", schedule=blocks).simulate(1)
    joined = log.join(blocks, left_on=["zone", HOUR], right_on=["market", "start"])
    assert joined.height == log.height > 3000
    assert (joined["d"] == joined["arm"]).all()
    for parameters in ({"schedule": blocks[1:]}, {"schedule": blocks, "days": 3}):
        with pytest.raises(ssi.InputError, match="schedule"):
            ssi.world("zones", **parameters)


def test_a_total_is_for_an_hour_in_all_zones():
    mean, total = (ssi.world("zones", metric=metric) for metric in ("mean", "total"))
    assert total.truth == pytest.approx(300 * mean.truth)
    assert mean.simulate(500).height == 500


@pytest.mark.parametrize(
    "parameters",
    [{"zones": 2}, {"sharing": "some"}, {"boost": 3}, {"groups": 31}, {"groups": {"z01": 1}}],
)
def test_bad_parameters_are_refused(parameters):
    with pytest.raises(ssi.InputError, match=next(iter(parameters))):
        ssi.world("zones", **parameters)


def test_a_log_of_set_days_is_not_taken_for_a_probe(monkeypatch):
    monkeypatch.setattr(worlds, "LONG_LOG", 100)
    monkeypatch.setattr(worlds, "require_memory", lambda *_: pytest.fail("It was extrapolated."))
    city = ssi.world("zones", zones=9, days=3)
    assert city.simulate(city.rows).height == pytest.approx(city.rows, rel=0.5)
