"""The plan of one A/B test: each duration's figures, and the duration that an effect needs."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

from dml4ssi.analysis.options import planned_looks
from dml4ssi.design.spans import WEEK, Span, parse_span
from dml4ssi.errors import InputError
from dml4ssi.keywords.trials import PlanKeywords
from dml4ssi.planning.ab import wording
from dml4ssi.planning.ab.forecast import Forecast
from dml4ssi.planning.ab.opening import open_history
from dml4ssi.planning.ab.periods import History
from dml4ssi.planning.ab.precision import Precision
from dml4ssi.planning.ab.replays import Replayer
from dml4ssi.planning.assessment import Candidate, refusal_warning
from dml4ssi.planning.choices import ABTest, spans
from dml4ssi.planning.history import wait_sentence
from dml4ssi.planning.plans import Plan
from dml4ssi.progress import showing_progress
from dml4ssi.read.table import Source
from dml4ssi.remarks import Remark

USUAL_WEEKS = (1, 2, 4)


def plan_ab_test(
    log: Source, test: ABTest, keywords: PlanKeywords, *, is_compared: bool = False
) -> Plan:
    """Unless durations are given or designs compared, the duration that is needed is tried too."""
    given = spans("durations", keywords["durations"])
    history = open_history(log, test, keywords, given)
    durations = given or _usual_durations(history)
    for duration in durations:
        _require_plannable(duration, history, keywords)
    fitting = [span.size for span in durations if span <= history.extent]

    with ExitStack() as stack:
        stack.enter_context(showing_progress(keywords["progress"]))
        if keywords["cluster"] is not None:
            from dml4ssi.cluster.client import connect

            keywords = {**keywords, "cluster": stack.enter_context(connect(keywords["cluster"]))}
        longest_replay = max([*fitting, history.after_pre_period])
        forecast = Forecast(history, Replayer(test, keywords, history.counts_units), longest_replay)
        candidates = _replay(forecast, durations)
        needed = _needed(forecast, keywords["effect"], keywords["power"])
        if needed and not given and not is_compared:
            candidates = _with_needed(candidates, needed)
    return _recommend(forecast, candidates, needed, is_compared=is_compared)


def _usual_durations(history: History) -> list[Span]:
    """Whole weeks, if the history can replay two. Otherwise all that it can replay, and half."""
    longest, step, clock = history.after_pre_period, history.step, history.extent.clock
    if clock and longest >= 2 * WEEK and not WEEK % step:
        return [Span(weeks * WEEK, clock) for weeks in USUAL_WEEKS if weeks * WEEK <= longest]
    return sorted({Span(max(longest // 2 // step, 1) * step, clock), Span(longest, clock)})


def _require_plannable(duration: Span, history: History, keywords: PlanKeywords) -> None:
    if keywords["looks"] is not None:
        planned_looks(
            {**history.request.options, "planned": str(duration), "looks": keywords["looks"]}
        )
    if history.outcome_grows and (keywords["looks"] or duration > history.extent):
        asked = "looks" if keywords["looks"] else f"a duration beyond its {history.extent}"
        raise InputError(
            f"{wording.OUTCOME_GROWS} So the history cannot show {asked}. {wording.GIVE_WINDOW}"
        )


def _replay(forecast: Forecast, durations: Sequence[Span]) -> list[Candidate]:
    if durations[-1].size > forecast.longest:
        raise InputError(
            f"A history of {forecast.history.extent} says nothing of how units return over "
            f"{durations[-1]}. Give a longer history, or shorter durations (--durations)."
        )
    replayed = [forecast.replay(duration.size) for duration in durations]
    if not any(each.is_usable for each in replayed):
        raise InputError(f"The replays were refused. The last: {replayed[-1].refusals[-1]}")
    return [_candidate(forecast, duration.size) for duration in durations]


def _candidate(forecast: Forecast, duration: int) -> Candidate:
    """With the record of the replays that it rests on."""
    history, test, keywords = forecast.history, forecast.replayer.test, forecast.replayer.keywords
    replayed, units = forecast.basis(duration), history.units(duration)
    candidate = Candidate(
        block=None,
        duration=str(Span(duration, history.extent.clock)),
        trials=replayed.trials,
        refused=len(replayed.refusals),
        randomize=test.randomize,
        estimand=test.estimand,
        rows=None if history.counts_units else round(history.rows(duration)),
        units=None if units is None else round(units),
        extrapolated=duration > forecast.longest_replay,
    )
    if not replayed.is_usable:
        return candidate
    precision, effect = forecast.precision(duration), keywords["effect"]
    _require_possible(effect, precision)
    rate = replayed.false_positive_rate
    return replace(
        candidate,
        warned=replayed.warned,
        false_positive_rate=rate,
        false_positive_rate_mce=(rate * (1 - rate) / len(replayed.replays)) ** 0.5,
        std_error=precision.std_error,
        detectable_effect=precision.detectable_effect(keywords["power"], falls=(effect or 0) < 0),
        power=None if effect is None else precision.power(effect),
        valid=replayed.holds_level(keywords["level"]),
        baseline=replayed.baseline,
    )


def _require_possible(effect: float | None, precision: Precision) -> None:
    if effect is None or precision.events is None:
        return
    least, greatest = precision.events.room
    if not least <= effect <= greatest:
        raise InputError(
            f"The outcome's level is {-least:.3g} in the history, so it cannot change by "
            f"{effect:g}. effect (--effect) is in the outcome's unit: a change of 5% of that level "
            f"is {-0.05 * least:.3g}."
        )


def _needed(forecast: Forecast, effect: float | None, target_power: float) -> Candidate | None:
    if not effect or forecast.history.outcome_grows:
        return None
    duration = forecast.needed_duration(effect, target_power)
    return None if duration is None else _candidate(forecast, duration)


def _with_needed(candidates: Sequence[Candidate], needed: Candidate) -> list[Candidate]:
    by_duration = {parse_span("duration", c.duration): c for c in (needed, *candidates)}
    return [by_duration[duration] for duration in sorted(by_duration)]


def _recommend(
    forecast: Forecast,
    candidates: Sequence[Candidate],
    needed: Candidate | None,
    *,
    is_compared: bool,
) -> Plan:
    """The shortest valid duration with enough power, or else the one that comes nearest."""
    history, test, keywords = forecast.history, forecast.replayer.test, forecast.replayer.keywords
    valid = [candidate for candidate in candidates if candidate.valid]
    powered = [candidate for candidate in valid if (candidate.power or 0) >= keywords["power"]]
    shown = [*candidates, needed] if needed else candidates
    notes = wording.notes(forecast, shown, is_compared=is_compared)
    plan = Plan(
        block=None,
        duration=None,
        reason="No duration holds its false-positive rate. Try longer ones.",
        candidates=tuple(candidates),
        warnings=(*history.warnings, *_replays_warnings(forecast, valid)),
        settings=history.request.record,
        notes=(*history.notes, *notes),
    )
    if not valid:
        return plan
    best = powered[0] if powered else valid[-1]
    if history.outcome_grows and keywords["effect"] and not powered:
        best = max(valid, key=lambda candidate: candidate.power or 0)
    ending = best if powered or not needed else needed
    return replace(
        plan,
        duration=best.duration,
        reason=wording.reason(forecast, best, needed)
        + wait_sentence(ending.duration, history.request),
        randomize=test.randomize,
        estimand=test.estimand,
        needed_duration=needed.duration if needed else None,
        needed_rows=needed.rows if needed else None,
        needed_units=needed.units if needed else None,
    )


def _replays_warnings(forecast: Forecast, valid: Sequence[Candidate]) -> Iterator[Remark]:
    """Of refusals, and of what the analysis of the longest valid duration usually warns of."""
    if refusals := [text for each in forecast.replayed.values() for text in each.refusals]:
        yield refusal_warning(refusals)
    if valid:
        duration = valid[-1].duration
        replayed = forecast.basis(parse_span("duration", duration).size)
        if any(replay.is_tied for replay in replayed.replays):
            yield wording.TIED
        for warning in replayed.usual_warnings:
            yield Remark(warning.code, f"Most replays for {duration} warned: {warning}")
