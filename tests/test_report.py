"""Terminal text, plots and the HTML page, on results built by hand."""

import io
import math
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from html import unescape
from itertools import pairwise
from typing import get_args

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.text import Text

import dml4ssi as ssi
from dml4ssi.decision.experiment import Metric
from dml4ssi.decision.rule import decide, judge
from dml4ssi.effects.switchback.totals import TIME_CELLS
from dml4ssi.errors import InputError, TooEarly
from dml4ssi.inference.result import Check, Estimate, PlotKind, Result, Results
from dml4ssi.report import digits, wording
from dml4ssi.report.labels import printable
from dml4ssi.report.plots import KINDS
from dml4ssi.report.text import results_text, table_text

SCRIPT = "<script>document.title='run'</script>"
IMAGE = '"><img src=missing.png>'
TEX = r"_cost $\frac$ in $"
LONG = "a_very_long_column_name" * 12
ANSI = "red\x1b[31m\u202e\ud800"
FAILED = Check("overlap", False, "9% of rows were clipped.", "Pass the known propensity.", 0.09)
PASSED = Check("drift", True, "The state is stable.", "Leave out the warm-up.")
WARNING = f"{FAILED.finding} {FAILED.remedy}"


def estimate(name, value=1.0, error=0.2):
    return Estimate(name, value, error, value - 2 * error, value + 2 * error, 0.003, 500)


def bare(**changes):
    numbers = (1.23456, 0.1234, 0.9927, 1.4764, 1e-9)
    result = Result("direct", "dml", "fare", "discount", *numbers, 0.95, 12_000, "hac")
    return replace(result, **changes)


def full(names=("drivers", "queue"), **changes):
    """A result with every optional part, in which `names` stand wherever a label can."""
    steps = np.arange(1, 61)
    wave, width = np.sin(steps / 5), 1 / np.sqrt(steps)
    x = (1_767_225_600 + 3600 * steps).tolist()
    series = {
        "timeline": {
            "x": x,
            "is_time": True,
            "outcome": [1.0, None, 0.5, None, *wave[4:].tolist()],
            "treated": (steps // 6 % 2).tolist(),
            "state": {name: wave.tolist() for name in names[:4]},
        },
        "running": {
            "x": (200 * steps).tolist(),
            "is_time": False,
            "estimate": (1.2 + wave * width).tolist(),
            "ci_lower": [None, *(1.2 - 2 * width[1:]).tolist()],
            "ci_upper": [None, *(1.2 + 2 * width[1:]).tolist()],
        },
        "overlap": {
            "edges": np.linspace(0, 1, 41).tolist(),
            "treated": list(range(40)),
            "control": list(range(40, 0, -1)),
            "label": names[0],
        },
        "launch": {
            name: {
                **{"means": [1.2, 1.7], "edges": [0, 1, 2, 3]},
                **{"treated": [0.4, 0.5, 0.1], "control": [0.1, 0.5, 0.4]},
                **{"estimate": -0.5, "std_error": 0.1, "ci_lower": -0.7, "ci_upper": -0.3},
            }
            for name in names[:4]
        },
        "zones": {
            "name": list(names),
            "x": list(range(len(names))),
            "y": [0] * len(names),
            "rows": list(range(len(names), 0, -1)),
            "coin": [zone // 2 for zone in range(len(names))],
            "in_reach_of_busiest": [zone < 2 for zone in range(len(names))],
        },
        "autocorrelation": {"lag": [1, 2, 5, 20, 100], "value": [0.3, 0.2, None, 0.01, -0.01]},
    }
    result = bare(
        baseline=24.69,
        lift=estimate("lift", 0.05, 0.005),
        direct=estimate("direct"),
        spillover=estimate("spillover", 0.23),
        ab_difference=estimate("ab", 1.9),
        segments=tuple(replace(estimate(name), adjusted_p_value=0.006) for name in names),
        carryover_curve=tuple(estimate(f"{m}m", 1.3 - 5 / (m + 5)) for m in (0, 10, 20, 40)),
        reach_curve=tuple(map(estimate, ("0", "1 step", "all"))),
        comparisons=tuple(estimate(name, 2.0) for name in names),
        clipped=7,
        left_out={"missing outcome": 1},
        checks=(PASSED, FAILED),
        warnings=(WARNING, f"{names[0]} is odd."),
        notes=(f"{names[-1]} was treated as a category.",),
        settings={"state": list(names), "carryover": "20m", "market": None, "seed": 4321},
        series=series,
    )
    return replace(result, **changes)


def hostile():
    return full((TEX, LONG, "価格\U000f0001", ANSI, SCRIPT), outcome=SCRIPT, treatment=IMAGE + LONG)


def page_words(result, folder):
    result.report(folder / "page.html")
    body = (folder / "page.html").read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", body)).split())


def drawn_text(figure):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.savefig(io.BytesIO(), format="svg")
    return [text.get_text() for text in figure.findobj(Text)]


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1.23456, 0.1234, "1.23"),
        (1.23456, 0.0996, "1.23"),
        (1.23456e-7, 2.1e-9, "1.235e-07"),
        (1_234_567_890.0, 2.1e7, "1,235,000,000"),
        (1.23456e15, 2.1e13, "1.235e+15"),
        (-0.0001, 0.5, "0.00"),
        (2.0, 1e-17, "2"),
        (0.0, 0.0, "0"),
        (1.23456, math.nan, "1.235"),
        (math.nan, 1.0, "-"),
        (-math.inf, 1.0, "-inf"),
    ],
)
def test_digits_follow_the_standard_error(value, error, shown):
    assert digits.measured(value, error) == shown


def test_an_interval_end_near_zero_shows_its_side():
    assert digits.interval(-0.0004, 1.0, 0.25) == "-0.0004 to 1.00"


def test_printable_escapes_only_what_cannot_be_seen():
    assert printable(ANSI + "\n\x9b") == r"red\x1b[31m\u202e\ud800\n\x9b"
    assert printable("größe 価格 a\\b") == "größe 価格 a\\b"


def test_table_text_aligns_words_numbers_and_wide_characters():
    rows = iter([["価格", 0.123456, np.int64(12000)], ["a\tb", None, 3]])
    assert table_text(["name", "bias", "n"], rows).splitlines() == [
        "name    bias       n",
        "価格  0.1235  12,000",
        "a\\tb       -       3",
    ]
    assert table_text(["name"], []) == "name"


def test_a_result_prints_as_a_short_table():
    assert repr(bare()).splitlines() == [
        "Direct effect of discount on fare (estimator dml, variance hac)",
        "",
        "        estimate  std error  95% interval  p-value    rows",
        "effect      1.23       0.12  0.99 to 1.48  <0.0001  12,000",
    ]


def test_text_holds_every_part_in_order():
    text = repr(full())
    parts = ["5.00%", "spillover", "A/B", "queue", "Left out 1 row:", "7 rows", "Note", WARNING]
    assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)
    assert "Warning" not in results_text([full()], warnings=False)


def test_the_carryover_curve_prints_only_when_asked_for():
    assert "40m" not in repr(full())
    assert "20m (chosen)" in repr(full(settings={"carryover": "20m", "carryovers": ["20m"]}))


def test_several_results_say_each_message_once_and_whose_it_is():
    first = bare(notes=("Shared.",), warnings=("Mine.",), adjusted_p_value=0.0123)
    text = repr(Results((first, replace(first, outcome="tip", warnings=()))))
    assert text.endswith("Note: Shared.\nWarning (fare): Mine.")
    assert text.count("0.0123") == 2


def test_no_control_code_reaches_the_terminal():
    for text in (repr(hostile()), repr(Results((hostile(), bare(outcome=ANSI))))):
        assert not set("\x1b\u202e\ud800") & set(text)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"metric": "total", "settings": {"per": "1h"}}, "on total fare per 1h"),
        ({"metric": "count", "outcome": None, "settings": {"per": "1h"}}, "number of rows per 1h"),
        ({"metric": "ratio", "settings": {"denominator": "km"}}, "on fare per km"),
        ({"metric": "ratio"}, "on fare per row"),
        ({"effect": "custom", "outcome": None, "treatment": None}, "Mean of the custom score"),
    ],
)
def test_the_heading_names_what_was_measured(changes, name):
    assert wording.heading([bare(**changes)]).endswith(name)


def test_totals_count_periods_of_time_and_not_rows():
    text = repr(bare(metric="total", notes=(TIME_CELLS,), left_out={"no history": 2}))
    assert "Left out 2 periods" in text
    assert "rows" not in text.partition("Note")[0]


def test_the_verdict_on_zero_heeds_the_adjusted_p_value():
    assert "includes zero" in wording.zero_verdict(bare(ci_lower=-0.1))
    assert "below zero." in wording.zero_verdict(bare(ci_lower=-2.0, ci_upper=-1.0))
    assert "could be chance" in wording.zero_verdict(bare(adjusted_p_value=0.2))


def test_printing_imports_no_heavy_library():
    heavy = "{'matplotlib', 'jinja2', 'sklearn', 'lightgbm', 'pandas'}"
    code = f"import sys, dml4ssi.report.text; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_kind_of_plot_is_declared():
    assert set(KINDS) == set(get_args(PlotKind))


@pytest.mark.parametrize("kind", KINDS)
def test_plots_draw_awkward_names_without_complaint(kind, caplog):
    ranges = {"segments": (estimate("under 1"), estimate("from 1")), "settings": {"segment": TEX}}
    texts = drawn_text(replace(hostile(), **ranges).plot(kind))
    assert not caplog.records
    assert all(len(text) < 60 for text in texts)
    if kind in ("timeline", "overlap", "comparison", "launch", "segments", "zones"):
        assert any(TEX in text for text in texts)


def test_times_stay_on_the_wall_clock():
    series = {"x": [1_767_258_000, 1_767_272_400], "is_time": True, "outcome": [1, 2]}  # 9 to 13 h
    with mpl.rc_context({"timezone": "Asia/Tokyo"}):
        texts = drawn_text(bare(series={"timeline": series}).plot("timeline"))
    assert {"09:00", "13:00"} <= set(texts)


@pytest.mark.parametrize("seconds", [3, 50, 400, 2e4, 2.2e5, 1.6e6, 3e6, 7e6, 5e7, 2e8])
def test_dates_do_not_collide_over_any_span(seconds):
    series = {"x": [1.77e9, 1.77e9 + seconds], "is_time": True, "outcome": [1, 2]}
    figure = bare(series={"timeline": series}).plot("timeline")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) >= 2
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_plots_survive_gaps_and_constants():
    gaps = dict.fromkeys(("estimate", "ci_lower", "ci_upper"), (None, None))
    series = {
        "timeline": {"x": [1], "is_time": False, "outcome": [0.0]},
        "running": {"x": [1, 2], "is_time": False, **gaps},
        "autocorrelation": {"lag": [1, 2], "value": [None, None]},
    }
    for kind in series:
        drawn_text(bare(series=series).plot(kind))


def test_a_plot_that_cannot_be_drawn_lists_those_that_can():
    with pytest.raises(InputError, match=r"Did you mean 'overlap'.*'timeline'"):
        full().plot("overlp")
    with pytest.raises(InputError, match=r"no data .* draw 'comparison', 'carryover', 'reach'\.$"):
        Result.from_dict(full().to_dict()).plot("running")
    with pytest.raises(InputError, match="can draw none"):
        bare().plot("running")


def test_the_page_opens_with_the_answer_and_puts_failures_first(tmp_path):
    words = page_words(full(series={}, comparisons=(), carryover_curve=()), tmp_path)
    parts = [
        "The direct effect of discount on fare is 1.23 (95% interval 0.99 to 1.48).",
        "lift of 5.00% (4.00% to 6.00%)",
        "above zero",
        "not the effect of launching",
        "2 warnings give reason to doubt",
        FAILED.finding,
        FAILED.remedy,
        "drivers is odd.",
        PASSED.finding,
        "queue was treated",
        "seed 4321",
        f"dml4ssi {bare().version}",
    ]
    assert [words.index(part) for part in parts] == sorted(words.index(part) for part in parts)
    assert words.count(FAILED.finding) == 1


def test_the_page_vouches_only_for_what_was_checked(tmp_path):
    assert "Nothing below gives reason" in page_words(bare(checks=(PASSED,)), tmp_path)
    unchecked = page_words(bare(estimator="plug-in"), tmp_path)
    assert "no checks were run" in unchecked
    assert "By the plug-in baseline" in unchecked


def test_the_page_is_repeatable_and_leaves_the_callers_style_alone(tmp_path):
    result = bare(comparisons=(estimate("naive"),))
    result.report(tmp_path / "first.html")
    with mpl.rc_context({"axes.facecolor": "black", "text.usetex": True}):
        result.report(tmp_path / "second.html")
        assert mpl.rcParams["axes.facecolor"] == "black"
        assert mpl.rcParams["svg.hashsalt"] is None
    assert (tmp_path / "first.html").read_bytes() == (tmp_path / "second.html").read_bytes()


def test_a_page_that_cannot_be_written_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="Cannot write"):
        bare().report(tmp_path / "absent" / "page.html")


def test_a_real_analysis_gets_every_plot_and_check(tmp_path):
    rng = np.random.default_rng(0)
    arm, x = np.repeat(rng.integers(0, 2, 100), 10), rng.normal(size=1000)
    log = {"d": arm, "x": x, "y": 10 + x + arm + rng.normal(size=1000)}
    design = ssi.Switchback(block=10)
    result = ssi.global_effect(
        log, outcome="y", treatment="d", covariates=["x"], design=design, carryover=2
    )
    words = page_words(result, tmp_path)
    shown = {name for name, kind in KINDS.items() if kind.caption in words}
    assert KINDS.keys() - shown == {"launch", "segments", "reach", "zones"}
    assert all(words.count(check.finding) == 1 for check in result.checks)


def test_a_notebook_gets_an_escaped_table():
    html = Results((hostile(), bare()))._repr_html_()
    assert "<table" in html
    assert "&lt;script&gt;" in html
    assert not re.search("<script|<img|<style|\x1b", html)


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    executable = next(found, None)
    if executable is None:
        pytest.skip("no Chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update"]
        launched = driver.chromium.launch(executable_path=executable, args=flags)
        yield launched
        launched.close()


@pytest.fixture(scope="module", params=["results", "scorecard"])
def hostile_page(tmp_path_factory, request):
    """Its address, and how many pictures it has. Segments that are labels get no plot."""
    path = tmp_path_factory.mktemp("report") / "page.html"
    huge = bare(outcome=LONG, estimate=-1.2e11, ci_lower=-1.3e11, ci_upper=-1.1e11, std_error=5e9)
    if request.param == "results":
        Results((hostile(), replace(huge, adjusted_p_value=0.01))).report(path)
        return path.as_uri(), len(KINDS) - 1
    found = {SCRIPT: hostile(), LONG + TEX: huge, ANSI: TooEarly("Too early.")}
    metrics = [judge(Metric(k, "goal", "up", 0.0, False, (), {}), v) for k, v in found.items()]
    ssi.Scorecard(IMAGE, *decide(metrics), (*metrics,)).report(path)
    return path.as_uri(), len(KINDS)


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_in_a_browser(browser, hostile_page, width):
    hostile_page, pictures = hostile_page
    page = browser.new_page(viewport={"width": width, "height": 800}, offline=True)
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(hostile_page)

    assert [url for url in requests if not url.startswith("data:")] == [hostile_page]
    assert not complaints
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("script").count() == 0
    assert all(name in page.inner_text("main") for name in (SCRIPT, IMAGE, TEX, printable(ANSI)))
    images = page.evaluate("[...document.images].map(i => [i.alt, i.width, i.naturalWidth])")
    assert len(images) == pictures
    for alt, shown, natural in images:
        assert alt
        assert 11 * 96 / 72 * shown / natural >= 10.5  # the plots' 11-point text, in pixels
    page.close()
