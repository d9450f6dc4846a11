"""A blank outcome that stands for a number."""

import numpy as np
import polars as pl
import pytest
from helpers import hourly_log, write

import dml4ssi as ssi

LOG = hourly_log(rate=8)
BLANK = np.random.default_rng(0).random(len(LOG)) < 0.6
LOG = LOG.assign(h=LOG.index % 5, n=1.0 + LOG.index % 3)
JOINED = LOG.assign(y=LOG["y"].mask(BLANK), n=LOG["n"].mask(BLANK))
COLUMNS = {"outcome": "y", "treatment": "d", "time": "at"}
DIRECT = {**COLUMNS, "propensity": 0.5}
RUNS = {
    "direct": (ssi.direct_effect, DIRECT),
    "ratio": (ssi.direct_effect, {**DIRECT, "metric": "ratio", "denominator": "n"}),
    "global": (ssi.global_effect, {**COLUMNS, "design": ssi.Switchback("1h"), "carryover": "10m"}),
    "long-run": (ssi.long_run_effect, {**COLUMNS, "state": "h", "design": ssi.Switchback("1h")}),
}


def coded(remarks, code):
    return [remark for remark in remarks if remark.code == code]


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("fill", [0, 1.5])
def test_a_blank_is_the_number(run, fill):
    effect, keywords = RUNS[run]
    result = effect(JOINED, **keywords, fill_missing=fill)
    by_hand = effect(JOINED.fillna(fill), **keywords)
    assert (result.estimate, result.std_error) == (by_hand.estimate, by_hand.std_error)
    counts = [note.n for note in coded(result.notes, "filled_values")]
    assert counts == [BLANK.sum()] * (2 if run == "ratio" else 1)
    assert not coded(result.warnings, "missing_values")


@pytest.mark.parametrize(("column", "value"), [("y", np.inf), ("d", np.nan)])
def test_nothing_else_is_filled(column, value):
    log = JOINED.assign(**{column: JOINED[column].mask(LOG.index == 7, value)})
    with pytest.raises(
        ssi.InputError, match=f"'{column}' is missing or infinite in 1 row"
    ) as error:
        ssi.direct_effect(log, **DIRECT, fill_missing=0)
    assert "fill_missing" not in str(error.value)
    result = ssi.direct_effect(log, **DIRECT, fill_missing=0, drop_missing=True)
    assert result.n == len(LOG) - 1
    assert [warning.n for warning in coded(result.warnings, "missing_values")] == [1]


def test_the_refusal_offers_to_fill_before_it_offers_to_drop():
    with pytest.raises(ssi.InputError, match=r"fill_missing=0.*drop_missing=True.*compares only"):
        ssi.direct_effect(JOINED, **DIRECT)


@pytest.mark.parametrize(("blank", "offered"), [(BLANK, True), (LOG.index < 3, False)])
def test_dropping_many_outcomes_offers_to_fill_them(blank, offered):
    result = ssi.direct_effect(LOG.assign(y=LOG["y"].mask(blank)), **DIRECT, drop_missing=True)
    (warning,) = coded(result.warnings, "missing_values")
    assert ("fill_missing=0" in warning) == offered


@pytest.mark.xdist_group("cluster")
def test_a_cluster_fills_and_counts_alike(client, tmp_path):
    files = write(pl.from_pandas(JOINED), tmp_path, 3)
    remote = ssi.direct_effect(files, **DIRECT, fill_missing=0, cluster=client)
    local = ssi.direct_effect(JOINED, **DIRECT, fill_missing=0)
    assert remote.estimate == pytest.approx(local.estimate)
    assert coded(remote.notes, "filled_values") == coded(local.notes, "filled_values") != []
