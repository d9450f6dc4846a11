"""An A/B test's plan in words."""

from collections.abc import Iterator, Sequence

from dml4ssi.design.spans import DAY, WEEK, Span, parse_span
from dml4ssi.planning.ab.forecast import Forecast
from dml4ssi.planning.ab.opening import could_take_earlier_rows
from dml4ssi.planning.ab.periods import History, WithEarlierRows
from dml4ssi.planning.assessment import Candidate, design_phrase, rounded, share_of_baseline
from dml4ssi.planning.choices import has_state
from dml4ssi.remarks import Remark
from dml4ssi.report.digits import plain

OUTCOME_GROWS = "With no window, a unit's outcome grows with the duration, and so would the effect."
GIVE_WINDOW = 'Say in window (--window) for how long its events count, such as "7d".'
TIED = Remark(
    "tied_quantile",
    "Many rows share the quantile's value, so it moves in steps and these figures are rough. The "
    "share of rows above that value, as a 0/1 outcome, can be planned well.",
)
LEEWAY = 0.05  # about how far a history of a few thousand units misjudges the standard error
_EVENTS = {"rate": "a rate", "count": "a count", "amount": "an amount that is mostly zero"}
_OF_AMOUNTS = " The treatment is taken to change how many are not zero, and not their size."


def reason(forecast: Forecast, best: Candidate, needed: Candidate | None) -> str:
    keywords = forecast.replayer.keywords
    effect, target = keywords["effect"], f"{keywords['power']:.0%} power"
    design = design_phrase(best)
    if keywords["probability"] != 0.5:
        design += f" with {100 * keywords['probability']:.3g}% treated"
    if (keywords["looks"] or 1) > 1:
        target += f" over {keywords['looks']} looks"
    detects = f"no {best.estimand} effect that the outcome has room for"
    if best.detectable_effect is not None:
        size = -best.detectable_effect if (effect or 0) < 0 else best.detectable_effect
        detects = f"a {best.estimand} effect of {rounded(size)}{_lift(size, best)}"

    if effect is None:
        return f"For {_length(best)}, {design} detects {detects} with {target}."
    wanted = f"an effect of {plain(effect)}{_lift(effect, best)}"
    if (best.power or 0) >= keywords["power"]:
        text = (
            f"Run {design} for {_length(best)}. Its power for {wanted} is {_power(best)}, and it "
            f"detects {detects} with {target}."
        )
        if needed and _size(needed) < _size(best):
            text += f" The least that would do is {_length(needed)}."
        if needed and forecast.history.step == DAY and _size(needed) < WEEK:
            text += " Less than a week leaves some weekdays out."
        return text
    return (
        f"No duration that was tried has {target} for {wanted}. {_shortfall(forecast, needed)} For "
        f"{_length(best)}, the power of {design} is {_power(best)}, and it detects {detects}."
    )


def _shortfall(forecast: Forecast, needed: Candidate | None) -> str:
    history = forecast.history
    if needed:
        by_extrapolation = ", by extrapolation" if needed.extrapolated else ""
        return f"That takes {_length(needed)}{by_extrapolation}."
    if history.outcome_grows:
        return f"{OUTCOME_GROWS} So no other duration is foreseen. {GIVE_WINDOW}"
    if forecast.rests_on_returns and forecast.replayer.keywords["effect"]:
        return (
            "Running for longer would not reach it, since the same units keep returning: it takes "
            "more units, or covariates."
        )
    return "No duration that can be foreseen would reach it."


def _size(candidate: Candidate) -> int:
    return parse_span("duration", candidate.duration).size


def _power(candidate: Candidate) -> str:
    power = candidate.power or 0
    return "over 99%" if power > 0.99 else f"{power:.1%}"


def _length(candidate: Candidate) -> str:
    """The duration, and what it gathers."""
    duration = parse_span("duration", candidate.duration)
    counts = {"units": candidate.units, "rows": candidate.rows}
    length = str(duration)
    if not duration.clock:
        noun = "units" if candidate.rows is None else "rows"
        length, counts[noun] = f"{duration.size:,} {noun}", None
    gathered = " and ".join(f"{rounded(n)} {noun}" for noun, n in counts.items() if n)
    return f"{length} (about {gathered})" if gathered else length


def _span(size: int, history: History) -> str:
    if history.extent.clock:
        return str(Span(size, clock=True))
    return f"{size:,} {'units' if history.counts_units else 'rows'}"


def _lift(size: float, candidate: Candidate) -> str:
    lift = share_of_baseline(size, candidate.baseline)
    return f" ({lift} of {rounded(candidate.baseline or 0)})" if lift else ""


def notes(
    forecast: Forecast, candidates: Sequence[Candidate], *, is_compared: bool
) -> Iterator[Remark]:
    """What the figures assume."""
    history, test, keywords = forecast.history, forecast.replayer.test, forecast.replayer.keywords
    if any(candidate.extrapolated for candidate in candidates):
        yield _extrapolation_note(forecast)
    if (error := forecast.history_error) > LEEWAY:
        yield Remark(
            "rough_plan",
            "A few units or events make up much of the history's variance, so these errors may be "
            f"{error:.0%} off either way. Allow for that, or give a longer history. For a few very "
            "large values, cap (--cap) helps.",
        )
    usable = next(size for size, replayed in forecast.replayed.items() if replayed.is_usable)
    if events := forecast.precision(usable).events:
        yield Remark(
            "variance_moves",
            f"The outcome is {_EVENTS[events.kind]}, so its variance moves with the effect, which "
            f"the power allows for.{_OF_AMOUNTS if events.kind == 'amount' else ''}",
        )
    if test.estimand == "long-run":
        yield Remark(
            "long_run_planned",
            "The long-run effect is sized with the state as it ran in the history. A treatment "
            "that moves the state far, as one that fills a queue does, gets a wider interval. If "
            "this one may, plan for a power of 0.9 (--power 0.9) to get 0.8.",
        )
    if test.estimand == "direct" and has_state(keywords) and not is_compared:
        yield Remark(
            "direct_effect_planned",
            "This sizes the direct effect, with the shared state as it ran. For what a launch "
            'would do, add estimand="long-run" (--estimand), or a carryover (--carryover) to set a '
            "switchback beside both.",
        )
    yield from _pre_period_notes(history, max(forecast.replayed))


def _extrapolation_note(forecast: Forecast) -> Remark:
    longest = _span(forecast.longest_replay, forecast.history)
    text = (
        f"Durations over {longest} are extrapolated, as if traffic and outcomes stay as they were."
    )
    if forecast.rests_on_returns:
        text += (
            " Units are taken to go on returning as they did, so the error falls more slowly than "
            f"with the root of the duration.{_leeway(forecast)}"
        )
    return Remark("extrapolated_duration", text)


def _leeway(forecast: Forecast) -> str:
    """Where the power rises slowly, a small error in it is a large one in the duration."""
    keywords, history = forecast.replayer.keywords, forecast.history
    effect, power = keywords["effect"], keywords["power"]
    if not effect or not forecast.rests_on_returns:
        return ""
    least, most = (forecast.solve(effect * f, power) for f in (1 + LEEWAY, 1 / (1 + LEEWAY)))
    if least is None:
        return ""
    longest = _span(most, history) if most else f"over {_span(forecast.longest, history)}"
    return (
        f" If the standard error is {LEEWAY:.0%} off, the duration that is needed is from "
        f"{_span(least, history)} to {longest}."
    )


def _pre_period_notes(history: History, longest_replay: int) -> Iterator[Remark]:
    if could_take_earlier_rows(history):
        yield Remark(
            "plan_pre_period",
            "This counts on no pre-period. If the experiment's log will also hold each unit's rows "
            'from before since, add lookback="28d" (--lookback 28d) to allow for CUPED.',
        )
    if not (history.wanted_before or isinstance(history, WithEarlierRows)):
        return
    before = min(history.extent.size - longest_replay, history.wanted_before)
    text = (
        "The history before each replay served as its pre-period (CUPED), so the experiment's "
        'tables have to reach back too. If they will not, give lookback="0d" (--lookback 0d).'
    )
    if before < history.wanted_before:
        left = Span(before, clock=True) if before else "none"
        text += (
            f" Replays of {Span(longest_replay, clock=True)} left {left} of the log before them, "
            "so a full pre-period may do better than this."
        )
    yield Remark("plan_pre_period", text)
