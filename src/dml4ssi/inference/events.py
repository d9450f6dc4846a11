"""Whether an outcome counts events, and whether those are few."""

from dataclasses import dataclass

import numpy as np

from dml4ssi.arrays import Floats
from dml4ssi.inference.outcome import Outcome
from dml4ssi.inference.tails import FEW_EVENTS
from dml4ssi.learn.sample import Sample
from dml4ssi.log.observations import COUNT, Cells
from dml4ssi.remarks import Remark

MOST_IN_A_CELL = 3  # of time; a larger total is taken for an amount, and not for a few events


@dataclass(frozen=True)
class EventSums:
    """Of the outcome's own column, before a metric changes it. They add up over parts."""

    events: Floats  # in the observations that are exposed to (treated, control)
    others: Floats  # those observations that have none
    nonzero: Floats  # those whose value, of whatever size, is not zero
    not_events: bool  # some value is not a count of events
    not_zero: bool
    has_negatives: bool  # in the column, or in a ratio's denominator

    @staticmethod
    def of(sample: Sample, outcome: Outcome) -> "EventSums":
        observations = sample.observations
        y = Outcome(outcome.name).values(observations)
        has_negatives = np.any(y < 0)
        if outcome.less is not None:
            has_negatives |= np.any(observations.outcomes[outcome.less] < 0)

        if isinstance(observations, Cells):
            events = observations.totals(y).round(6)
            are_events = np.isin(events, np.arange(MOST_IN_A_CELL + 1)).all()
            others: Floats = np.ones(len(y))  # a cell always has room for more
        else:
            copies = observations.size if observations.counted else 1.0
            are_events = np.all((y == 0) | (y == 1))
            events, others = copies * y, copies * (1 - y)
        return EventSums(
            events=np.array([events.sum(where=exposed) for exposed in sample.exposed]),
            others=np.array([others.sum(where=exposed) for exposed in sample.exposed]),
            nonzero=np.array([np.count_nonzero(y[exposed]) for exposed in sample.exposed], float),
            not_events=outcome.name == COUNT or not are_events,
            not_zero=bool(y.any()),
            has_negatives=bool(has_negatives),
        )

    @property
    def are_absent(self) -> bool:
        return not self.not_events and not self.not_zero

    @property
    def fewest(self) -> float:
        """In either arm: of the values that are not zero, or of a 0/1 outcome's rarer value."""
        return float(self.nonzero.min() if self.not_events else min(*self.events, *self.others))

    @property
    def are_few(self) -> bool:
        """Whether some arm has few events, or few rows without one."""
        return not self.not_events and self.fewest < FEW_EVENTS


def rare_events_note(sums: EventSums, name: str, unit: str | None) -> Remark:
    """What the interval assumes where events are few."""
    if sums.are_absent:
        draws = "that events would come one at a time, and not in bursts"
        if unit is not None:
            draws = f"that the units in {unit!r} would have them independently of each other"
        text = (
            f"{name!r} is 0 in every row. It is taken for a 0/1 event that has not happened, and "
            f"the interval bounds its rate, assuming {draws}. Check the column: if it is an "
            "amount, or was not logged, the interval means nothing."
        )
        return Remark("rare_events", text, n=0)
    value, counts = (1, sums.events) if sums.events.min() <= sums.others.min() else (0, sums.others)
    text = (
        f"Events are few: {name!r} is {value} in {counts[0]:,.0f} of the treated rows and "
        f"{counts[1]:,.0f} of the controls. The interval is that of two Poisson counts, and "
        "assumes that further events would come in no larger bursts than these did."
    )
    return Remark("rare_events", text, n=round(counts.sum()))
