"""Whether spillover through the named state could overturn a verdict on the direct effect.

If rows move the state, and that may work against a metric, the launch effect is estimated from the
same log, and has to agree.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dml4ssi.checks.mediation import Paths
from dml4ssi.decision.doubts import alarm_scale
from dml4ssi.decision.experiment import GOAL, Metric
from dml4ssi.decision.rule import judge, with_warning
from dml4ssi.decision.standing import Standing
from dml4ssi.effects.mediation.effect import mediated_effect, state_paths
from dml4ssi.errors import InputError
from dml4ssi.inference.result import Result
from dml4ssi.keywords.shared import MetricOptions, has_events
from dml4ssi.log.roles import names
from dml4ssi.read.names import listing
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark

ASSUMED = "This assumes no spillover, since the file names no state or end to test it by."
_OF_ONE_METRIC = {
    *MetricOptions.__annotations__,
    "outcome",
    "segment",
    "auxiliary",
    "outcome_learner",
}


def with_spillover(
    log: Source, metrics: Sequence[Metric], standings: Sequence[Standing]
) -> tuple[list[Standing], str]:
    """One arm's standings with any doubts from spillover, and what a verdict should say of it."""
    keywords = metrics[0].keywords
    state = _state_text(keywords)
    if state is None:
        return [*standings], ASSUMED
    all_pass = all(standing.status == "passed" for standing in standings)
    if not any(_is_decisive(standing, all_pass) for standing in standings):
        return [*standings], ""
    by_metric = _paths_by_metric(log, metrics, standings)
    if all(paths is not None and not paths.pushes for paths in by_metric.values()):
        return [*standings], f"Within chance, the treatment does not move {state}."
    checked = [
        _against_launch(log, metric, standing, state)
        if _is_decisive(standing, all_pass) and _may_be_opposed(standing, by_metric[metric.name])
        else standing
        for metric, standing in zip(metrics, standings, strict=True)
    ]
    if any(warning.code == "spillover" for each in checked for warning in each.accepted):
        return checked, f"Spillover through {state} could overturn this, which the file accepts."
    return checked, f"Spillover through {state} does not overturn this."


def _is_decisive(standing: Standing, all_pass: bool) -> bool:
    """A guardrail that passes waits for the others. A goal does not, to show its doubt early."""
    if standing.status == "passed":
        return all_pass or standing.role == GOAL
    return standing.status == "failed"


def _state_text(keywords: Mapping[str, Any]) -> str | None:
    columns = names("state", keywords.get("state"))
    named = [f"the state {listing(columns)}"] if columns else []
    named += ["the jobs in progress"] if keywords.get("end") else []
    return " or ".join(named) or None


def _for_one_arm(metric: Metric, result: Result) -> dict[str, Any]:
    """The metric's keywords, with the arm and the chances that this result is of."""
    if not isinstance(metric.keywords.get("treated"), list | tuple):
        return {**metric.keywords}
    of_arm = {name: result.settings.get(name) for name in ("treated", "propensity")}
    return {**metric.keywords, **of_arm}


def _paths_by_metric(
    log: Source, metrics: Sequence[Metric], standings: Sequence[Standing]
) -> dict[str, Paths | None]:
    """For those that have a result. One with events has a table of its own; the rest share one."""
    results = [(m, s.result) for m, s in zip(metrics, standings, strict=True) if s.result]
    groups = [[pair] for pair in results if has_events(pair[0].keywords)]
    groups.append([pair for pair in results if not has_events(pair[0].keywords)])
    tested = [(group, _paths(log, group)) for group in groups if group]
    return {metric.name: paths for group, paths in tested for metric, _ in group}


def _paths(log: Source, results: Sequence[tuple[Metric, Result]]) -> Paths | None:
    """Tested once for all these metrics, on the rows of the one that has most."""
    outcomes = [*dict.fromkeys(filter(None, (m.keywords.get("outcome") for m, _ in results)))]
    shared = _for_one_arm(*max(results, key=lambda pair: pair[1].n))
    keywords = {name: value for name, value in shared.items() if name not in _OF_ONE_METRIC}
    covariates = names("covariates", keywords.get("covariates"))
    keywords["covariates"] = [name for name in covariates if name not in outcomes]
    if outcomes:
        keywords["outcome"] = outcomes
    elif not has_events(keywords):
        keywords["metric"] = "count"
    try:
        return state_paths(log, **keywords)
    except InputError:  # what cannot be tested is not ruled out
        return None


def _may_be_opposed(standing: Standing, paths: Paths | None) -> bool:
    """Whether the spillover may move a settled metric toward its bar."""
    result = standing.result
    if paths is None or result is None or result.metric == "ratio":  # its slope is not its column's
        return True
    side = 1 if standing.gap(result).lower > 0 else -1
    direct_sign = int(result.ci_lower > 0) - int(result.ci_upper < 0)
    return paths.may_oppose(result.outcome, side, direct_sign)


def _against_launch(log: Source, metric: Metric, standing: Standing, state: str) -> Standing:
    """A settled metric, in doubt unless its launch effect is settled the same way."""
    direct = standing.result
    assert direct is not None
    keywords = _for_one_arm(metric, direct)
    keywords.update(segment=None, auxiliary=None)
    try:
        launch = _through_jobs(log, keywords, metric, standing) or mediated_effect(log, **keywords)
        size, interval = standing.change_in(launch)
        finding = f"With the spillover, a launch would change it by {size} ({interval})."
        standing = replace(standing, launch_effect=launch)
    except InputError as error:
        finding = f"The launch effect has no estimate. {error}"
    needs = "" if keywords.get("end") else ", which needs end if treated jobs may last longer"
    text = (
        f"Rows move {state}, so the direct effect is not what a launch would do. {finding} Decide "
        f'by effect = "long-run"{needs}, or run a switchback with effect = "global".'
    )
    return with_warning(standing, Remark("spillover", text), metric.accept)


def _through_jobs(
    log: Source, keywords: Mapping[str, Any], metric: Metric, direct: Standing
) -> Result | None:
    """The long-run effect, which is far more precise, unless it agrees only in doubt.

    It needs the jobs' ends. A count of idle cars does not show that treated trips are longer, and
    no check sees that in time.
    """
    from dml4ssi.effects.long_run.effect import long_run_effect

    if not keywords.get("end"):
        return None
    try:
        result: Result = long_run_effect(log, **keywords)
    except InputError:
        return None
    launch = judge(metric, result, alarm_scale([result]))
    own_doubts = {doubt.code for doubt in launch.doubts} - {doubt.code for doubt in direct.doubts}
    return None if own_doubts and launch.status == direct.status else result
