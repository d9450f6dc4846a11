"""Running an experiment: one reading of the log, each metric's result, and the verdict."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

from dml4ssi.analysis.options import reading_of
from dml4ssi.analysis.request import plain_setting
from dml4ssi.decision.doubts import alarm_scale
from dml4ssi.decision.experiment import FORMS, Experiment, Metric
from dml4ssi.decision.rule import ArmVerdict, Verdict, decide, decide_among, judge
from dml4ssi.decision.spillover import with_spillover
from dml4ssi.decision.standing import Standing
from dml4ssi.effects import EFFECTS
from dml4ssi.errors import InputError, TooEarly, UnknownColumn, within
from dml4ssi.inference.check_warning import without_check_warnings
from dml4ssi.inference.result import Result, Results
from dml4ssi.keywords.checks import not_a_column
from dml4ssi.keywords.shared import has_events
from dml4ssi.learn.memo import one_log
from dml4ssi.read.limits import Work
from dml4ssi.read.table import Source, load_table

_KEYS_HINT = (
    " (In an experiment file any flag or keyword is a key, as in drop_missing = true, and metric "
    "is kind.)"
)
_STILL_A_DRAFT = (
    "The experiment file is still a draft. Check its guesses, above all the arms and each metric's "
    "good direction, and delete the line draft = true."
)

Answer = Result | InputError


class Decision(NamedTuple):
    verdict: Verdict
    reason: str
    standings: tuple[Standing, ...]
    arms: tuple[ArmVerdict, ...] = ()


def run(experiment: Experiment) -> Decision:
    """Estimate and judge each metric in each treated arm, and apply the decision rule."""
    with _explaining_keys(), one_log(), without_check_warnings(), _opened(experiment) as opened:
        log, metrics = opened
        by_metric = [_answers(experiment, log, metric) for metric in metrics]
        _require_some_answer(metrics, by_metric)
        results = [each for answers in by_metric for each in answers if isinstance(each, Result)]
        scale = alarm_scale(results)
        by_arm = [
            _decide_arm(experiment, log, metrics, answers, scale)
            for answers in zip(*by_metric, strict=True)
        ]
    decision = _of_all_arms(experiment.arms, by_arm) if experiment.arms else by_arm[0]
    return decision._replace(reason=_STILL_A_DRAFT) if experiment.draft else decision


def _of_all_arms(labels: Sequence[str], by_arm: Sequence[Decision]) -> Decision:
    labelled = [*zip(labels, by_arm, strict=True)]
    arms = tuple(ArmVerdict(label, each.verdict, each.reason) for label, each in labelled)
    standings = [replace(s, arm=label) for label, each in labelled for s in each.standings]
    return Decision(*decide_among(arms), tuple(standings), arms)


@contextmanager
def _opened(experiment: Experiment) -> Iterator[tuple[Source, list[Metric]]]:
    """The log, read once; or on a cluster its paths, and metrics that share one client.

    A join reads what it needs of the log by itself.
    """
    shared = experiment.metrics[0].keywords  # for the keys that are the same in every metric
    if "attributes" in shared or any(has_events(metric.keywords) for metric in experiment.metrics):
        yield experiment.log, [*experiment.metrics]
        return
    if shared.get("cluster") is None:
        module = import_module(f"dml4ssi.{EFFECTS[experiment.effect].module}")
        columns = dict.fromkeys(name for metric in experiment.metrics for name in _columns(metric))
        work = getattr(module, "WORK", Work())
        table = load_table(experiment.log, [*columns], reading_of(shared), work=work)
        yield table, [*experiment.metrics]
        return
    from dml4ssi.cluster.client import connect

    not_a_column("cluster", shared["cluster"])
    with connect(shared["cluster"]) as client:
        metrics = [
            replace(metric, keywords={**metric.keywords, "cluster": client})
            for metric in experiment.metrics
        ]
        yield experiment.log, metrics


def _columns(metric: Metric) -> Iterator[str]:
    """The columns of the log that the metric's keywords name."""
    given = [metric.keywords.get(key) for key, form in FORMS.items() if form.names_columns]
    block_column = getattr(metric.keywords.get("design"), "block_column", None)
    for value in (*given, block_column):
        items = value if isinstance(value, list | tuple) else [value]
        yield from (item for item in items if isinstance(item, str))


def _answers(experiment: Experiment, log: Source, metric: Metric) -> list[Answer]:
    """The metric's result in each treated arm, or its refusal."""
    effect = EFFECTS[experiment.effect]
    analyse: Callable[..., Any] = getattr(
        import_module(f"dml4ssi.{effect.module}"), effect.function
    )
    try:
        answer = analyse(metric.keywords["events"] if log is None else log, **metric.keywords)
    except UnknownColumn:  # a fault of the file, which a cluster or a join finds this late
        raise
    except InputError as error:
        return [error] * max(len(experiment.arms), 1)
    results = answer if isinstance(answer, Results) else [answer]
    return [_as_stated(experiment, result) for result in results]


def _as_stated(experiment: Experiment, result: Result) -> Result:
    """With the file's log and cluster as settings, in place of the table and the client."""
    stated = {"log": experiment.log, "cluster": experiment.metrics[0].keywords.get("cluster")}
    plain = {name: plain_setting(value) for name, value in stated.items() if value is not None}
    return replace(result, settings={**result.settings, **plain})


def _require_some_answer(metrics: Sequence[Metric], by_metric: Sequence[Sequence[Answer]]) -> None:
    """If every metric is refused, the fault is the log's or the file's, and there is no card."""
    firsts = [answers[0] for answers in by_metric]
    refusals = [each for each in firsts if not isinstance(each, Result | TooEarly)]
    if len(refusals) == len(firsts):
        with within(f"Metric {metrics[0].name!r}"):
            raise refusals[0]


def _decide_arm(
    experiment: Experiment,
    log: Source,
    metrics: Sequence[Metric],
    answers: Sequence[Answer],
    scale: float,
) -> Decision:
    standings = [judge(metric, each, scale) for metric, each in zip(metrics, answers, strict=True)]
    if experiment.draft:
        return Decision("cannot tell", "It is not judged.", tuple(map(_unjudged, standings)))
    proviso = ""
    if experiment.effect == "direct":
        standings, proviso = with_spillover(log, metrics, standings)
    verdict, reason = decide(standings)
    if proviso and verdict in ("launch", "do not launch"):
        reason = f"{reason} {proviso}"
    stated = [
        replace(s, launch_effect=s.launch_effect and _as_stated(experiment, s.launch_effect))
        for s in standings
    ]
    return Decision(verdict, reason, tuple(stated))


def _unjudged(standing: Standing) -> Standing:
    """Its estimate helps to check a draft. That it wins or loses would be a verdict on guesses."""
    if standing.result is None:
        return standing
    finding = "It is not judged while the file is a draft."
    return replace(standing, status="unsettled", finding=finding, draft=True)


@contextmanager
def _explaining_keys() -> Iterator[None]:
    """A refusal may name flags. Add how an experiment file spells them."""
    try:
        yield
    except UnknownColumn:  # whose remedy names no option
        raise
    except InputError as error:
        raise type(error)(f"{error}{_KEYS_HINT}") from error.__cause__
