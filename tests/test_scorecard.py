"""An experiment's file, the decision rule, and the scorecard."""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import RIDES, hourly_log
from scipy import special

import dml4ssi as ssi
from dml4ssi.checks import effective_looks
from dml4ssi.decision.doubts import ALARM_BUDGET, alarm_scale
from dml4ssi.decision.experiment import Metric, _top_level_keys
from dml4ssi.decision.rule import decide, judge
from dml4ssi.inference.result import Look, failures
from dml4ssi.read import table

FILE = """\
format_version = 1
log = "rides.csv"
effect = "direct"
treatment = "discount"
time = "at"
state = "drivers"
propensity = "chance"

[metrics.fare]
covariates = ["km", "zone"]
good = "down"
role = "goal"

[metrics."ride length"]
outcome = "km"
good = "up"
role = "guardrail"
margin = "30%"
"""
EARLY, LAST = (Look(k, 7, "14d", 0.99, "today", "tomorrow", 0) for k in (3, 7))
UNEVEN = ssi.Check("assignment", False, "The shares are off.", "Find out why.")
THIN = ssi.Check("blocks", False, "Too few blocks.", "Run on.")
SHORT = ssi.Check("carryover", False, "It looks too short.", "Raise it.")


def standing(role, lower, upper, look=EARLY, checks=(), good="up", margin=None, accept=(), **more):
    """A metric whose control level is 50. A guardrail's margin is 1."""
    found = ssi.Estimate("lift", (lower + upper) / 2, (upper - lower) / 4, lower, upper, 0.5, 9)
    numbers = found.estimate, found.std_error, lower, upper, 0.5
    lift = replace(found, estimate=found.estimate / 50, ci_lower=lower / 50, ci_upper=upper / 50)
    more = {"warnings": (*failures(checks),), "baseline": 50.0, "lift": lift, **more}
    result = ssi.Result(
        "global", "dml", "y", "d", *numbers, 0.95, 900, "auto", checks=checks, look=look, **more
    )
    size, relative = margin or (1.0 * (role == "guardrail"), False)
    return judge(Metric(role, role, good, size, relative, accept, {}), result)


WINS, LOSES, OPEN, SAFE, HURT, NEAR = (
    (1, 2),
    (-2, -1),
    (-1, 2),
    (-0.9, -0.1),
    (-3, -1.1),
    (-2, -0.5),
)


@pytest.mark.parametrize(
    ("goal", "guardrail", "early", "last"),
    [
        (WINS, SAFE, "launch", "launch"),
        (WINS, NEAR, "keep running", "cannot tell"),
        (WINS, HURT, "do not launch", "do not launch"),
        (OPEN, SAFE, "keep running", "cannot tell"),
        (OPEN, HURT, "do not launch", "do not launch"),
        (LOSES, SAFE, "do not launch", "do not launch"),
    ],
)
@pytest.mark.parametrize("good", ["up", "down"])
@pytest.mark.parametrize("margin", [(1.0, False), (0.02, True)])
def test_the_rule(goal, guardrail, early, last, good, margin):
    def ends(pair):
        return pair if good == "up" else (-pair[1], -pair[0])

    for look, expected in ((EARLY, early), (LAST, last), (None, last)):
        metrics = [
            standing("goal", *ends(goal), look, good=good),
            standing("guardrail", *ends(guardrail), look, good=good, margin=margin),
        ]
        assert decide(metrics)[0] == expected


def verdict(*metrics):
    return decide(metrics)[0]


def test_every_goal_has_to_win_by_its_margin():
    assert verdict(standing("goal", *WINS), standing("goal", *OPEN)) == "keep running"
    assert verdict(standing("goal", *WINS, margin=(1.5, False))) == "keep running"
    assert verdict(standing("goal", *WINS, margin=(2.5, False))) == "do not launch"


def test_a_failed_check_withholds_the_verdict_that_it_bears_on():
    wins, safe, hurt = (
        standing("goal", *WINS),
        standing("guardrail", *SAFE),
        standing("guardrail", *HURT),
    )
    found, reason = decide([wins, standing("guardrail", *SAFE, checks=(UNEVEN,))])
    assert found == "cannot tell" and "'assignment' failed for 'guardrail'" in reason
    assert verdict(standing("goal", *WINS, checks=(THIN,)), safe) == "keep running"
    assert verdict(standing("goal", *WINS, LAST, checks=(THIN,))) == "cannot tell"
    assert verdict(wins, standing("guardrail", *HURT, checks=(UNEVEN,))) == "cannot tell"
    assert verdict(standing("goal", *WINS, checks=(UNEVEN,)), hurt) == "do not launch"
    assert verdict(standing("goal", *OPEN, checks=(THIN,))) == "keep running"
    assert verdict(standing("goal", *OPEN, checks=(UNEVEN,))) == "cannot tell"
    assert verdict(standing("goal", *WINS, warnings=("Rows repeat.",))) == "cannot tell"
    thin = ssi.Remark("thin_segments", "Segment 'a' is thin.")
    assert verdict(standing("goal", *WINS, warnings=(thin,))) == "launch"


@pytest.mark.parametrize(
    ("ends", "check", "early", "last"),
    [
        ((5, 6), THIN, "launch", "launch"),
        ((-6, -5), THIN, "do not launch", "do not launch"),
        (LOSES, THIN, "keep running", "cannot tell"),
        (WINS, replace(THIN, name="dominant_rows"), "launch", "launch"),
        ((0.1, 1.1), replace(THIN, name="dominant_rows"), "keep running", "cannot tell"),
        ((50, 51), UNEVEN, "cannot tell", "cannot tell"),
        (WINS, replace(SHORT, bounds=(1, 4)), "launch", "launch"),
        (WINS, replace(SHORT, bounds=(-1, 2)), "keep running", "cannot tell"),
        (WINS, replace(SHORT, bounds=(-2, -1)), "cannot tell", "cannot tell"),
        (OPEN, replace(SHORT, bounds=(-2, -1)), "keep running", "cannot tell"),
        ((50, 51), SHORT, "cannot tell", "cannot tell"),
    ],
)
def test_a_doubt_withholds_a_verdict_only_if_it_could_change_it(ends, check, early, last):
    for look, expected in ((EARLY, early), (LAST, last)):
        metric = standing("goal", *ends, look, checks=(check,))
        answer, reason = decide([metric])
        stands = expected in ("launch", "do not launch")
        assert (answer, bool(metric.set_aside)) == (expected, stands)
        assert (check.name in reason) != stands


def test_chance_alarms_share_one_budget_but_a_sample_ratio_mismatch_always_withholds():
    def card(name, p, metrics, look):
        """Each metric has a test of its own, and the first one's has failed."""
        p_values = [p, *np.linspace(0.3, 0.9, metrics - 1)]
        checks = [ssi.Check(name, p > 0.02, "", "", p_value=p, alpha=0.02) for p in p_values]
        results = [standing("goal", *WINS, look, checks=(check,)).result for check in checks]
        goal, scale = Metric("y", "goal", "up", 0, False, (), {}), alarm_scale(results)
        return verdict(*(judge(goal, result, scale) for result in results))

    assert card("carryover", 0.01, 1, None) == "cannot tell"
    assert card("carryover", 0.01, 10, None) == card("carryover", 0.01, 1, LAST) == "launch"
    assert card("carryover", 1e-5, 10, LAST) == card("assignment", 0.01, 10, LAST) == "cannot tell"


def test_a_chance_alarm_with_bounds_waits_for_the_next_look_but_withholds_nothing():
    alarm = replace(SHORT, p_value=0.01, alpha=0.02, bounds=(-1, 2))
    goal = Metric("y", "goal", "up", 0, False, (), {})
    for look, expected in ((EARLY, "keep running"), (LAST, "launch")):
        result = standing("goal", *WINS, look, checks=(alarm,)).result
        assert verdict(judge(goal, result, alarm_scale([result]))) == expected


def test_a_check_of_the_design_counts_once_in_the_budget():
    check = ssi.Check("rows_by_arm", True, "", "", p_value=0.4, alpha=0.01)
    result = standing("goal", *WINS, checks=(check,)).result
    expected = ALARM_BUDGET / (0.01 * effective_looks(EARLY.looks))
    assert alarm_scale([result] * 10) == alarm_scale([result]) == expected


@pytest.mark.parametrize("looks", [2, 7, 14, 50])
def test_the_effective_number_of_looks_bounds_the_alarms_of_a_random_walk(looks):
    walks = np.random.default_rng(looks).normal(size=(100_000, looks)).cumsum(axis=1)
    critical = -special.ndtri(0.005 / effective_looks(looks) / 2)
    alarms = np.mean((np.abs(walks) / np.sqrt(np.arange(1, looks + 1)) > critical).any(axis=1))
    assert 0.004 < alarms < 0.007  # its Monte Carlo error is 0.0002


def test_a_file_can_accept_a_warning_which_is_still_shown():
    accepted = standing("goal", *WINS, checks=(UNEVEN,), accept=("assignment",))
    assert verdict(accepted) == "launch"
    assert "accepts warnings of 'goal'" in repr(ssi.Scorecard("", "launch", "", (accepted,)))
    assert (
        verdict(standing("goal", *WINS, checks=(UNEVEN,), accept=("blocks", "The")))
        == "cannot tell"
    )
    assert (
        verdict(standing("goal", *WINS, warnings=("Rows repeat.",), accept=("Rows re",)))
        == "launch"
    )


def test_a_share_of_a_control_level_near_zero_settles_nothing():
    blind = standing("guardrail", *SAFE, LAST, margin=(0.02, True), lift=None)
    found, reason = decide([standing("goal", *WINS, LAST), blind])
    assert found == "cannot tell" and "margin as a number" in reason
    assert (
        "no lift" in ssi.Scorecard("", found, reason, (blind,)).plot().axes[0].texts[0].get_text()
    )


def test_a_guardrails_huge_lift_leaves_the_goal_in_sight():
    metrics = standing("goal", *WINS), standing("guardrail", -400, 900, margin=(500.0, False))
    (axes,) = ssi.Scorecard("", "launch", "", metrics).plot().axes
    assert max(map(abs, axes.get_xlim())) < 1.5
    assert ["off the scale" in text.get_text() for text in axes.texts] == [False, True]


def test_the_command_reads_the_log_once_from_the_files_folder(run, rides, monkeypatch):
    folder = Path("team [a]")
    folder.mkdir()
    shutil.move("rides.csv", folder)
    (folder / "test.toml").write_text(FILE.replace("rides.csv", "rid*.csv"), "utf-8-sig")
    reads, read_file = [], table.read_file
    monkeypatch.setattr(table, "read_file", lambda *given: reads.append(given) or read_file(*given))
    code, out, _ = run("run 'team [a]/test.toml' --json --report page.html")
    card = ssi.Scorecard.from_dict(json.loads(out))
    assert (code, card.verdict) == (0, "launch")
    # After that come the header and the one column that might show a launch in whole zones.
    assert [wanted.names for _, wanted, _ in reads[1:]] == [(), ("zone",)]
    alone = ssi.direct_effect(folder / "rides.csv", **RIDES, time="at", propensity="chance")
    assert replace(card["fare"].result, settings={}) == replace(alone, settings={})
    page = Path("page.html").read_text("utf-8")
    order = [page.index(text) for text in (">Launch<", "Lifts and margins", 'id="result-2"')]
    assert order == sorted(order)
    assert "not the effect of launching" in page[: order[1]]
    for output in ("test.toml", "rides.csv"):
        assert (
            "overwrite the input"
            in run(f"run 'team [a]/test.toml' --report 'team [a]/{output}'")[2]
        )
        with pytest.raises(ssi.InputError, match="overwrite the input"):
            card.report(folder / output)


def test_python_gives_the_same_and_it_survives_storage(run, rides):
    Path("test.toml").write_text(FILE)
    card = ssi.run_experiment("test.toml")
    assert run("run test.toml")[1] == f"{card}\n"
    assert repr(card).startswith("LAUNCH. The goal 'fare' wins")
    assert pickle.loads(pickle.dumps(card)) == card
    other = ssi.run_experiment("test.toml", log=rides.assign(km=rides.km - 2 * rides.discount))
    assert (other.verdict, other["ride length"].status) == ("do not launch", "failed")
    with pytest.raises(ssi.InputError, match="format version 9"):
        ssi.Scorecard.from_dict({**card.to_dict(), "format_version": 9})


def test_a_harmful_switchback_is_watched_from_before_its_first_look_until_it_is_stopped(tmp_path):
    log = hourly_log(days=4, rate=30)
    keys = {"format_version": 1, "effect": "global", "treatment": "d", "time": "at", "block": "1h"}
    keys |= {"carryover": "10m", "planned": "8d", "looks": 4}
    keys["metrics"] = {
        "y": {"good": "up", "role": "goal"},
        "orders": {"kind": "count", "good": "up", "role": "guardrail", "margin": "1%"},
    }
    young, old = (ssi.run_experiment(keys, log=rows) for rows in (log[:300], log))
    assert (young.verdict, young.look, old.verdict, old.look.number) == (
        "keep running",
        None,
        "do not launch",
        2,
    )
    assert "due at 2026-02-18" in young.reason
    assert "safe to stop" not in repr(old)
    young.report(tmp_path / "page.html")
    assert ">Keep running<" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("treatment =", "treatmnt =", "no key 'treatmnt'. Did you mean 'treatment'"),
        ("margin =", "marign =", r"metrics.'ride length'.*Did you mean 'margin'"),
        ("[metrics.fare]", "[metric.fare]", "each metric has a table"),
        ("[metrics.fare]", "[design]\nblock = 3\n[metrics.fare]", "Only metrics have tables"),
        ('role = "goal"', 'role = "goal"\nplanned = "7d"', "planned belongs above"),
        ('time = "at"', 'good = "up"', "good belongs in a metric's table"),
        ('time = "at"', 'block = "1h"', "block does not apply to effect = 'direct'"),
        ('time = "at"', 'drop_missing = "false"', "true or false"),
        ('time = "at"', 'treated = ["b", "c"]', "needs control"),
        ('time = "at"', 'cluster = "zone"', "unit"),
        ("format_version = 1", "", "no format_version"),
        ("format_version = 1", "format_version = 2", "upgrade"),
        ('"direct"', '"dirct"', "Did you mean 'direct'"),
        ('"direct"', "direct", r"not valid TOML.*line 3"),
        ('log = "rides.csv"', "", "lacks log"),
        ('good = "down"', "", "lacks good"),
        ('"down"', '"lower"', "good must be"),
        ('role = "goal"', 'role = "guardrail"\nmargin = 1', 'No metric has role = "goal"'),
        ('margin = "30%"', "", "needs a margin"),
        ('"30%"', '"-30%"', "without a sign"),
        ('"30%"', "nan", "without a sign"),
        ('outcome = "km"', 'kind = "quantil"', "Did you mean 'quantile'"),
        ('outcome = "km"', 'outcome = "kms"', "no column 'kms'"),
        ('"chance"', '"zone"', r"Metric 'fare': .*two roles"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(run, old, new, message):
    Path("test.toml").write_text(FILE.replace(old, new))
    with pytest.raises(ssi.InputError, match=message):
        ssi.run_experiment("test.toml")


def test_what_is_no_experiment_file_is_refused(run):
    Path("binary").write_bytes(np.random.default_rng(0).bytes(99))
    for name in ("rides.csv", "binary", "absent.toml", "."):
        code, out, error = run(f"run {name}")
        assert (code, out) == (2, "") and "dml4ssi init" in error


@pytest.mark.parametrize("effect", ["direct", "global", "long-run"])
def test_a_value_of_any_kind_gives_no_traceback(effect):
    """The log is too short for any analysis, so whatever is let through is refused there."""
    goal, log = {"good": "up", "role": "goal"}, hourly_log()[:8].assign(h=1.0)
    base = {"format_version": 1, "effect": effect, "treatment": "d", "time": "at", "state": "h"}
    base |= {"log": log, "metrics": {"y": goal}} | ({} if effect == "direct" else {"block": "1h"})
    own = ["outcome", "kind", "good", "role", "margin", "per", "denominator", "quantile", "cap"]
    for value in (True, 7, 0.5, "x", "", [], [1, "x"], [[1]], {"a": 1}, log["at"][0].date()):
        changes = [{key: value} for key in _top_level_keys(effect)]
        for change in changes + [{"metrics": {"y": goal | {key: value}}} for key in own]:
            with pytest.raises(ssi.InputError):
                ssi.run_experiment(base | change)
