"""What every registered effect has to do alike. A new one is tested here without an edit."""

import dataclasses
import json
import pickle
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import Spy, near, write

import dml4ssi as ssi
from dml4ssi.cli.main import main
from dml4ssi.effects import COMMANDS, EFFECTS
from dml4ssi.keywords.shared import SharedOptions
from evidence.snapshot import leaves, relative_change

ROWS = 1500
NOTES = ("notes", "note_codes", "note_counts")


def fit(rows):
    return np.mean(np.asarray(rows["y"], float))


def score(rows, mean):
    return (4 * np.asarray(rows["d"], float) - 2) * (np.asarray(rows["y"], float) - mean)


# An effect that is not listed takes UNITS, and every shared keyword.
UNITS = {"outcome": "y", "treatment": "d", "covariates": ["x", "zone"]}
KEYWORDS = {
    "global": {**UNITS, "design": ssi.Switchback("1h"), "carryover": "10m"},
    "custom": {"score": score, "fit": fit, "columns": ["y", "d"]},
}
REFUSED = {
    "global": {"unit", "drop_units"},
    "long-run": {"auxiliary", "weights"},
    "custom": {"treated", "control", "segment", "outcome_learner", "cluster", "metric", "cap"}
    | {"drop_units", "events", "attributes", "fill_missing", "lookback"},
}


@cache
def draw(in_blocks, seed=0):
    """Two cities' rows, a few minutes apart, with a daily cycle and a state that d moves."""
    rng = np.random.default_rng(seed)
    minute, city = 3 * np.arange(ROWS), rng.integers(2, size=ROWS)
    d = rng.integers(2, size=(2, ROWS))[city, minute // 60 if in_blocks else np.arange(ROWS)]
    x, h, stock = rng.normal(size=ROWS), np.empty(ROWS), [0.0, 0.0]
    for t in range(ROWS):
        h[t], stock[city[t]] = stock[city[t]], 0.5 * stock[city[t]] - 0.3 * d[t] + rng.normal()
    y = 5 + x + h + d + np.sin(2 * np.pi * minute / 1440) + rng.normal(size=ROWS)
    at = pd.Timestamp("2026-03-02") + pd.to_timedelta(minute, unit="min")
    labels = {"city": np.array(["Łódź", "Lyon"])[city], "zone": rng.choice(["a", "b"], ROWS)}
    return pd.DataFrame({"at": at, **labels, "x": x, "h": h, "d": d, "y": y}).round(
        dict.fromkeys("xhy", 3)
    )


@dataclasses.dataclass(frozen=True)
class Case:
    name: str

    def log(self, seed=0):
        return draw("design" in self.keywords, seed).copy()

    @property
    def keywords(self):
        return {**KEYWORDS.get(self.name, UNITS), "state": "h", "time": "at", "market": "city"}

    def __call__(self, log=None, **options):
        function = getattr(ssi, EFFECTS[self.name].function)
        return function(self.log() if log is None else log, **{**self.keywords, **options})

    def refuses(self, keyword, value):
        """True where the effect does not take a keyword, once it is seen to say so."""
        if keyword not in REFUSED.get(self.name, ()):
            return False
        with pytest.raises(ssi.InputError, match=f"{keyword} does not apply"):
            self(**{keyword: value})
        return True


@cache
def plain(effect):
    return effect()


@pytest.fixture(params=EFFECTS)
def effect(request):
    return Case(request.param)


def assert_same(found, expected, tolerance=0.0, ignored=()):
    """Every field and array agrees, but for how the log was given."""
    first, second = (
        {k: v for k, v in result.to_dict(arrays=True).items() if k not in ("settings", *ignored)}
        for result in (found, expected)
    )
    pairs = [*leaves(first, second, "result"), *leaves(second, first, "result")]
    assert [where for where, *values in pairs if relative_change(*values) > tolerance] == []


def test_the_result_is_whole(effect):
    result = plain(effect)
    assert result.effect == effect.name
    assert result.ci_lower < result.estimate < result.ci_upper
    assert result.n == len(result.scores) == ROWS - sum(result.left_out.values())
    assert result.estimate == pytest.approx(result.scores.mean())
    assert {"dominant_rows", "memory", "drift"} <= {check.name for check in result.checks}
    assert EFFECTS[effect.name].title in repr(result).lower()


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        lambda frame: {name: frame[name].to_numpy() for name in frame},
        lambda frame: frame.convert_dtypes().astype({"zone": "category"}).set_axis([7] * ROWS),
        lambda frame: frame.sample(frac=1, random_state=0),
    ],
    ids=["polars", "arrow", "lazy", "arrays", "pandas types", "shuffled"],
)
def test_the_kind_of_table_and_its_row_order_change_nothing(effect, convert):
    log = effect.log()
    assert_same(effect(convert(log)), plain(effect))
    pd.testing.assert_frame_equal(log, effect.log())


def test_a_seed_fixes_the_numbers(effect):
    before = np.random.get_bit_generator().state["state"]["key"].copy()
    first, again, other = (effect(variance="iid", seed=seed) for seed in (1, 1, 2))
    assert_same(first, again)
    assert first.estimate != other.estimate
    assert np.array_equal(before, np.random.get_bit_generator().state["state"]["key"])


def test_the_result_is_frozen_and_survives_storage(effect, tmp_path):
    result = plain(effect)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.estimate = 0
    text = json.dumps(result.to_dict(arrays=True), allow_nan=False)
    for copy in (pickle.loads(pickle.dumps(result)), ssi.Result.from_dict(json.loads(text))):
        assert copy == result
        assert_same(copy, result)
        assert not copy.scores.flags.writeable
    with pytest.raises(ssi.InputError, match="format version 99"):
        ssi.Result.from_dict({**result.to_dict(), "format_version": 99})
    copy.report(tmp_path / "page.html")
    assert EFFECTS[effect.name].meaning in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.xdist_group("cluster")
def test_a_cluster_gives_what_memory_does(effect, client, tmp_path):
    if not effect.refuses("cluster", client):
        log, more = with_ends(effect.log()), {"segment": "zone", "end": "until"}
        more |= {"planned": "4d", "looks": 2}  # which leaves out the last part, and some of another
        more |= {"window": "6h"}
        folder = write(pl.from_pandas(log).sort("x"), tmp_path, 3)
        remote, local = effect(folder, **more, cluster=client), effect(log, **more)
        # Each part centres its own scores, which moves these figures a little.
        assert_same(remote, local, 1e-6, ignored=("scores", "series", "checks", "comparisons"))
        assert [(c.name, c.passed) for c in remote.checks] == [
            (c.name, c.passed) for c in local.checks
        ]


@pytest.mark.parametrize("name", COMMANDS)
def test_the_command_gives_what_the_function_does(name, tmp_path, capsys):
    effect = Case(name)
    effect.log().to_parquet(tmp_path / "log.parquet")
    keywords = {**effect.keywords, "covariates": "x,zone"}
    if "design" in keywords:
        keywords["block"] = keywords.pop("design").block
    flags = [f"--{keyword}={value}" for keyword, value in keywords.items()]
    with pytest.raises(SystemExit, match="0"):
        main([name, str(tmp_path / "log.parquet"), *flags, "--json"])
    found = ssi.Result.from_dict(json.loads(capsys.readouterr().out))
    assert_same(found, plain(effect), ignored=("scores", "series"))


@pytest.mark.parametrize("name", COMMANDS)
def test_several_outcomes_and_estimators_leave_each_other_alone(name):
    effect = Case(name)
    log = effect.log().assign(tip=np.random.default_rng(0).normal(size=ROWS))
    results = effect(log, outcome=["tip", "y"], estimator="all")
    (ours,) = (r for r in results if (r.outcome, r.estimator) == ("y", "dml"))
    assert_same(ours, plain(effect), ignored=["adjusted_p_value"])
    assert ours.adjusted_p_value == pytest.approx(2 * ours.p_value)


TRIED = {"time", "market", "cluster", "seed", "state", "covariates"}  # by the tests above


def tries(keywords):
    TRIED.update(keywords.split())
    return lambda test: test


def test_every_shared_keyword_is_tried_here():
    assert set(SharedOptions.__annotations__) == TRIED


@tries("level variance lags batch_exponent")
def test_keywords_of_the_interval(effect):
    narrow, wide = effect(level=0.8), plain(effect)
    assert (narrow.estimate, narrow.std_error) == (wide.estimate, wide.std_error)
    assert wide.ci_lower < narrow.ci_lower < narrow.ci_upper < wide.ci_upper
    lagged = effect(variance="m-dependent", lags=1)
    centred, n = lagged.scores - lagged.estimate, lagged.n
    variance = centred @ centred + 2 * centred[1:] @ centred[:-1]
    assert lagged.std_error == pytest.approx(np.sqrt(variance) / n)
    batched, size = effect(variance="batch-means", batch_exponent=0.4), int(n**0.4)
    sums = centred[: n // size * size].reshape(-1, size).sum(axis=1)
    assert batched.std_error == pytest.approx(np.sqrt(sums @ sums / size / (len(sums) - 1) / n))


@tries("planned looks")
def test_keywords_of_looks(effect):
    log, single = effect.log(), plain(effect)
    last = effect(planned=ROWS, looks=14)
    assert (last.estimate, last.level, last.safe_to_stop) == (single.estimate, 0.95, True)
    assert 1.1 < (last.ci_upper - last.estimate) / (single.ci_upper - single.estimate) < 1.2
    between, cut = effect(planned="6d"), effect(log[log["at"] < "2026-03-05"])
    assert (between.look.number, between.look.looks, between.look.later_rows) == (3, 6, 60)
    assert (between.estimate, between.std_error) == (cut.estimate, cut.std_error)
    assert between.n + sum(between.left_out.values()) == ROWS
    assert ssi.Result.from_dict(json.loads(json.dumps(between.to_dict()))) == between


@tries("since until")
def test_keywords_of_the_period(effect):
    log, period = effect.log(), {"since": "2026-03-02 12:00", "until": date(2026, 3, 5)}
    inside = log["at"].between("2026-03-02 12:00", "2026-03-05", inclusive="left")
    faulty = log.assign(
        d=log["d"].where(inside), at=log["at"].mask(log.index == 0, pd.Timestamp(0))
    )
    found, cut = effect(faulty, **period), effect(log[inside])
    assert_same(found, cut, ignored=("left_out", *NOTES))
    assert found.left_out == {**cut.left_out, "outside the period": (~inside).sum()}
    assert [note.n for note in found.notes if note.code == "outside_period"] == [(~inside).sum()]


@tries("window")
def test_keywords_of_maturing_outcomes(effect):
    log = effect.log()
    mature = log["at"] <= log["at"].max() - pd.Timedelta("1D")
    found, cut = effect(window="1d"), effect(log[mature], window="0d")
    assert_same(found, cut, ignored=("left_out", *NOTES))
    assert found.n + sum(found.left_out.values()) == ROWS
    assert [note.n for note in found.notes if note.code == "immature_rows"] == [(~mature).sum()]


@tries("folds gap outcome_learner auxiliary")
def test_keywords_of_training(effect):
    estimates = {effect(**how).estimate for how in ({"folds": 3}, {"gap": 90})}
    assert len({plain(effect).estimate, *estimates}) == 3
    if not effect.refuses("outcome_learner", Spy.fresh()):
        effect(outcome_learner=Spy.fresh(), folds=3)
        assert sum("d" in spy.train_ for spy in Spy.fitted) == 3
    if not effect.refuses("auxiliary", effect.log(1)):
        second = [effect(auxiliary=effect.log(1), folds=folds) for folds in (3, 4)]
        assert second[0].estimate != plain(effect).estimate
        assert near(second[0], second[1].estimate, errors=1, naive=None)


@tries("treated control")
def test_keywords_of_the_arms(effect):
    if not (effect.refuses("treated", "b") and effect.refuses("control", "a")):
        log = effect.log().assign(d=lambda log: np.array(["a", "b"])[log.d])
        assert_same(effect(log, treated="b", control="a"), plain(effect))


@tries("segment")
def test_keywords_of_segments(effect):
    if not effect.refuses("segment", "zone"):
        result = effect(segment="zone")
        assert [segment.name for segment in result.segments] == ["a", "b"]
        mean = sum(segment.estimate * segment.n for segment in result.segments) / result.n
        # A launch may move the segments' shares, so there each is a ratio with noise of its own.
        slack = result.std_error / 2 if effect.name == "long-run" else None
        assert mean == pytest.approx(plain(effect).estimate, abs=slack) != 0


@tries("unit")
def test_keywords_of_units(effect):
    if not effect.refuses("unit", "user"):
        user = np.random.default_rng(0).integers(60, size=ROWS)
        log = effect.log().assign(user=user, d=user % 2, y=lambda log: log.y + 3 * np.sin(user))
        result = effect(log, unit="user")
        assert result.units == 60
        assert result.std_error > 2 * effect(log).std_error


@tries("drop_units")
def test_keywords_of_dropped_units(effect):
    if not effect.refuses("drop_units", "robot"):
        user = np.random.default_rng(0).integers(60, size=ROWS)
        log = effect.log().assign(user=user, d=user % 2)
        dropped = effect(log, unit="user", drop_units=[7, "8"])
        blank = effect(
            log.assign(user=log.user.mask(log.user.isin([7, 8]))), unit="user", drop_missing=True
        )
        assert (dropped.units, dropped.estimate) == (58, blank.estimate)


@tries("weights")
def test_keywords_of_weights(effect):
    if not effect.refuses("weights", "w"):
        log = effect.log().assign(w=np.arange(ROWS) % 3)
        ours, theirs = effect(log, weights="w"), effect(log.loc[log.index.repeat(log.w)])
        assert (ours.estimate, ours.std_error) == (theirs.estimate, theirs.std_error)


@tries("metric per denominator quantile cap cap_nonzero")
def test_keywords_of_metrics(effect):
    if not (effect.refuses("metric", "total") and effect.refuses("cap", 0.9)):
        # The effect is large enough to tell each estimate from zero, and from the mean's.
        log = effect.log().assign(
            two=2 + np.arange(ROWS) % 3 / 100, y=lambda log: log.y + 5 * log.d
        )
        mean = effect(log)
        for keywords, scale in (
            ({"metric": "total", "per": "30m"}, 10),
            ({"metric": "ratio", "denominator": "two"}, 0.5),
            ({"metric": "quantile", "quantile": 0.5}, 1),
            ({"cap": 0.99}, 1),
            ({"cap": 0.01, "cap_nonzero": True}, 1),
        ):
            result = effect(log, **keywords)
            assert keywords.items() <= result.settings.items()
            assert result.baseline == pytest.approx(scale * mean.baseline, rel=0.1)
            assert near(result, scale * mean.estimate, errors=3, naive=None if scale == 1 else mean)


def with_ends(log):
    minutes = np.random.default_rng(0).integers(-10, 40, ROWS)
    return log.assign(until=(log["at"] + pd.to_timedelta(minutes, unit="min")).where(minutes >= 0))


@tries("end")
def test_keywords_of_jobs(effect):
    result = effect(with_ends(effect.log()), end="until", state=None)
    assert "jobs in progress" in result.series["timeline"]["state"]
    assert result.settings["end"] == "until"
    assert "state" not in result.settings
    both = effect(with_ends(effect.log()), end="until")
    assert {"h", "jobs in progress"} <= set(both.series["timeline"]["state"])
    with pytest.raises(ssi.InputError, match="needs time"):
        effect(with_ends(effect.log()), end="until", time=None)


@tries("drop_missing")
def test_keywords_of_missing_values(effect):
    log = effect.log()
    log.loc[[70, 900], "at"] = None
    with pytest.raises(ssi.InputError, match=r"'at' is missing .* 2 rows, first in row 71"):
        effect(log)
    assert "Dropped 2 rows" in " ".join(effect(log, drop_missing=True).warnings)


@tries("fill_missing")
def test_keywords_of_blank_outcomes(effect):
    if effect.refuses("fill_missing", 0):
        return
    log = effect.log()
    blank = log.assign(y=log["y"].where(log["y"] > 4))
    assert_same(effect(blank, fill_missing=0), effect(blank.fillna(0)), ignored=NOTES)


@tries("events event_time event_key aggregate where key exposure")
def test_keywords_of_events(effect):
    log = effect.log().assign(request=np.arange(ROWS), kind="request")
    if effect.refuses("events", log):
        return
    orders = pd.DataFrame({"of": log["request"], "paid_at": log["at"], "y": log["y"], "ok": True})
    too_early = orders.assign(paid_at=orders["paid_at"] - pd.Timedelta("1s"), y=99)
    found = effect(
        pd.concat([log, log.assign(kind="echo")]).drop(columns="y"),
        events=pd.concat([orders.assign(y=-9), orders, too_early, orders.assign(y=99, ok=False)]),
        **{"key": "request", "event_key": "of", "event_time": "paid_at", "aggregate": "max"},
        **{"where": {"ok": True}, "exposure": {"kind": "request"}},
    )
    assert_same(found, plain(effect), ignored=NOTES)


@tries("attributes attribute_key")
def test_keywords_of_attributes(effect):
    log = effect.log().assign(request=np.arange(ROWS))
    if effect.refuses("attributes", log):
        return
    attributes = log[["request", "x", "zone"]].rename(columns={"request": "id"})[::-1]
    tables = {"attributes": attributes, "attribute_key": "id", "key": "request"}
    assert_same(effect(log.drop(columns=["x", "zone"]), **tables), plain(effect), ignored=NOTES)


@tries("lookback")
def test_keywords_of_the_pre_period(effect):
    if effect.refuses("lookback", "1d") or effect.refuses("unit", "user"):
        return
    log = effect.log().assign(user=np.arange(ROWS) % 400)
    log["y"] += 3 * np.random.default_rng(0).normal(size=400)[log["user"]]
    call = {"unit": "user", "since": "2026-03-03"}
    unadjusted = effect(log, **call, lookback="0d")
    assert unadjusted.estimate == effect(log[log["at"] >= "2026-03-03"], unit="user").estimate
    adjusted = effect(log, **call, lookback="1d")
    assert adjusted.std_error < unadjusted.std_error
    assert adjusted.narrowing == pytest.approx(
        1 - adjusted.std_error / unadjusted.std_error, abs=0.03
    )


@tries("time_unit")
def test_keywords_of_times(effect):
    log = effect.log()
    minutes = (log["at"] - pd.Timestamp(0)) / pd.Timedelta("1min")
    apart = log.assign(day=log["at"].dt.date, clock=log["at"].dt.time)
    assert_same(effect(apart, time=["day", "clock"]), plain(effect))
    assert_same(effect(log.assign(at=minutes), time_unit="m"), plain(effect))


@tries("encoding separator decimal date_order time_zone sheet")
def test_keywords_of_files(effect, tmp_path):
    how = {"sep": "!", "decimal": ",", "encoding": "utf-16-be", "date_format": "%d/%m/%Y %H:%M"}
    effect.log().to_csv(tmp_path / "log.csv", index=False, **how)
    options = {"separator": "!", "decimal": ",", "encoding": "utf-16-be", "date_order": "dmy"}
    assert_same(effect(tmp_path / "log.csv", **options, time_zone="Asia/Tokyo"), plain(effect))
    with pd.ExcelWriter(tmp_path / "log.xlsx", engine="xlsxwriter") as book:
        for sheet, seed in (("other", 1), ("ours", 0)):
            effect.log(seed).to_excel(book, sheet_name=sheet, index=False)
    assert effect(tmp_path / "log.xlsx", sheet="ours").estimate == plain(effect).estimate
