"""The pieces that the effects share: metrics, and sums that add up over parts."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from helpers import ZERO, near

import dml4ssi as ssi
from dml4ssi.analysis import Request, analyse
from dml4ssi.analysis.settings import Settings
from dml4ssi.arrays import positive
from dml4ssi.effects import EFFECTS, Effect
from dml4ssi.effects.direct import Direct
from dml4ssi.effects.long_run.effect import open_chain
from dml4ssi.inference.metrics import Ratio, Total
from dml4ssi.learn.propensity import Propensity
from dml4ssi.log.parts import by_group, every_group
from dml4ssi.records import RowWise, add_up, stack

DIRECT = partial(Direct, propensity=Propensity(0.5))


def by_metric(metric, estimand, log, outcome, state=None, **options):
    settings = Settings.of(options)
    roles = settings.roles(outcome, "d", state, None)
    return analyse(Request("direct", log, roles, settings, metric=metric), estimand)[0]


def test_a_ratio_on_the_direct_effect_is_the_delta_method():
    rng = np.random.default_rng(0)
    d = rng.integers(2, size=900)
    items = 1 + rng.poisson(2 + d)
    log = {"d": d, "items": items, "spend": items * (3 + d) + rng.normal(size=900)}
    options = {"variance": "iid", "outcome_learner": ZERO}
    result = by_metric(Ratio(denominator="items"), DIRECT, log, "spend", **options)
    ratios = [log["spend"][d == arm].sum() / items[d == arm].sum() for arm in (1, 0)]
    influence = [
        (d == arm) * (log["spend"] - ratio * items) / np.mean((d == arm) * items)
        for arm, ratio in zip((1, 0), ratios, strict=True)
    ]
    assert (result.metric, result.baseline) == ("ratio", pytest.approx(ratios[1]))
    assert result.estimate == pytest.approx(ratios[0] - ratios[1], abs=1e-12)
    assert result.std_error == pytest.approx(np.std(influence[0] - influence[1]) / 30, abs=1e-12)


def test_a_ratio_on_the_long_run_effect_divides_its_parts_too():
    world, estimand = ssi.world("rental"), partial(open_chain, Propensity(0.5), None, None)
    noise = np.random.default_rng(0).normal(0, 0.1, 30_000)
    log = world.simulate(30_000).with_columns(nights=pl.Series(2 + noise))
    result = by_metric(Ratio(denominator="nights"), estimand, log, "booked", "available")
    assert near(result, world.truth / 2)
    assert near(result.direct, ssi.world("rental", effect="direct").truth / 2)


def test_a_total_refuses_units_that_have_no_duration():
    with pytest.raises(ssi.InputError, match='metric="total" does not apply'):
        by_metric(Total(), DIRECT, ssi.world("rental").simulate(500), "booked")


@dataclass(frozen=True)
class Nested(RowWise):
    values: np.ndarray
    pair: tuple
    named: dict
    labels: tuple = ("a", "b")
    absent: None = None


def test_rows_are_cut_and_joined_at_every_depth():
    rows = np.arange(5)
    whole = Nested(rows, (rows + 10, rows + 20), {"inner": Nested(-rows, (), {})})
    end = whole.take(slice(3, None))
    assert (list(end.pair[1]), list(end.named["inner"].values)) == ([23, 24], [-3, -4])
    assert (end.labels, end.absent) == (("a", "b"), None)
    assert repr(stack([whole.take(rows < 3), end])) == repr(whole)


def test_sums_add_up_by_their_kind():
    @dataclass
    class Sums:
        count: int
        flag: bool
        listed: list
        named: dict

    parts = [Sums(k, k == 2, [k], {"x": (np.full(2, k), 0.5)}) for k in (1, 2, 3)]
    total = add_up(parts)
    assert (total.count, total.flag, total.listed) == (6, True, [1, 2, 3])
    assert (list(total.named["x"][0]), total.named["x"][1]) == ([6, 6], 1.5)
    assert parts[0].listed == [1]


def test_grouped_sums_match_one_count_over_all_rows():
    rng = np.random.default_rng(0)
    group, values = np.sort(rng.integers(40, size=60)), rng.integers(-2, 3, 60) * 1.0
    parts = [by_group(group[rows], values[rows]) for rows in np.split(np.arange(60), [0, 25, 26])]
    assert np.array_equal(every_group(add_up(parts), 45), np.bincount(group, values, 45))


def test_a_guarded_divisor_changes_only_zero():
    assert (0.0 / positive(0.0), positive(1e-200)) == (0, 1e-200)
    assert list(np.array([0.0, 1]) / positive(np.array([0.0, 4]))) == [0, 0.25]


def test_the_estimand_in_the_contributors_guide_works_once_registered(monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    monkeypatch.setitem(EFFECTS, "gain", Effect("gain_effect", "", "possible gain", ""))
    log = ssi.world("rental").simulate(5000)
    result = names["gain_effect"](log, outcome="booked", treatment="d", state="available")
    assert near(result, ssi.world("rental", effect="direct").truth / 2)
    assert repr(result).startswith("Possible gain of d on booked")
