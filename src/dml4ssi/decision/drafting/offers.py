"""Offers that go with any design: covariates, a segment, and the plan."""

from collections.abc import Sequence
from pathlib import Path

from dml4ssi.decision.drafting.clocks import Clock
from dml4ssi.decision.drafting.events import window_offers
from dml4ssi.decision.drafting.joining import Joined
from dml4ssi.decision.drafting.lines import Guess, Metrics, Offer
from dml4ssi.decision.drafting.patterns import MOST_MARKETS
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.design.spans import DAY, WEEK
from dml4ssi.inference.alpha_spending import MOST_LOOKS
from dml4ssi.read.parse.times import moment_text

SHORTEST_PLAN = 2 * WEEK


def covariate_offers(
    columns: Sequence[Profile], attributes: Joined | None, folder: Path
) -> list[Offer]:
    """Only columns whose names say that they came first: no table shows what treatment moves."""
    names = [column.name for column in columns if _is_covariate(column)]
    keys = {}
    further = (
        [column.name for column in attributes.columns if _is_covariate(column)]
        if attributes
        else []
    )
    if attributes is not None and (further := [name for name in further if name not in names]):
        keys["attributes"] = Guess(attributes.export.stored.written_from(folder))
        if (link := attributes.link).theirs.name != link.ours.name:
            keys["attribute_key"] = Guess(link.theirs.name, link.why)
    if not names + further:
        return []
    why = "To narrow the interval, name what was fixed before the treatment, and nothing else."
    return [Offer(why, {**keys, "covariates": Guess(names + further, "by their names")})]


def start_offers(clock: Clock | None, events: Sequence[Joined]) -> list[Offer]:
    """A log with no time does not show which events came before the experiment."""
    clocks = [each.clock for each in events if each.clock and each.clock.times.is_clock]
    if clock is not None or not events or len(clocks) < len(events):
        return []
    first = min(each.known.min() for each in clocks)
    why = "The log has no time, so all events count. If some came before the test, state its start."
    return [Offer(why, {"since": Guess(moment_text(first // DAY * DAY).split()[0])})]


def plan_offers(clock: Clock | None, metrics: Metrics) -> list[Offer]:
    """Events that are summed for each unit can be looked at early only within a window."""
    if clock is None or not clock.times.is_clock:
        return []
    weeks = -(-max(clock.length + DAY, SHORTEST_PLAN) // WEEK)
    why = (
        "To look before the end, state the plan now, and do not change it once you have looked. "
        "It has a look each day, unless looks gives their number."
    )
    plan = Offer(why, {"planned": Guess(f"{7 * weeks}d")})
    if 7 * weeks > MOST_LOOKS:
        plan.keys["looks"] = Guess(min(weeks, MOST_LOOKS))
    sections = [metric.section for metric in (*metrics.goals, *metrics.others)]
    windows = window_offers(clock)
    if not any("aggregate" in section.keys for section in sections):
        return [plan, *windows]
    if not windows or any(section.value("event_time") == "none" for section in sections):
        return []
    return [Offer(why, plan.keys | windows[0].keys)]


def _is_covariate(column: Profile) -> bool:
    is_usable = column.numbers is not None or column.distinct <= MOST_MARKETS
    return column.named_as_fixed and is_usable and column.distinct > 1 and not column.is_dates
