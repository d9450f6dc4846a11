"""Guessing each column's role, and the effect that fits, from a log alone.

No guess looks at how an outcome differs by arm: a metric must not be chosen by its result.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.decision.profiles import Profile
from dml4ssi.design.discovery import find_design
from dml4ssi.design.spans import DAY, Span
from dml4ssi.design.switchback import as_switchback, keys_of
from dml4ssi.effects.switchback.opening import SHORTEST_LONE
from dml4ssi.errors import InputError
from dml4ssi.log import InMemory, Roles
from dml4ssi.log.build import build_log
from dml4ssi.log.roles import moment
from dml4ssi.read.names import listing
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Table

MOST_ARMS, MOST_MARKETS, MOST_STATES, FEWEST_UNITS = 6, 1000, 4, 16
IN_RUNS = 0.25  # of the switches that coins would give; with fewer, the arms come in blocks
LONE = 0.6  # with more, short blocks are just the coins of single rows
KEPT_ARM = 0.05  # the same among a unit's rows, with fewer of which units keep their arm
SLOW = 0.5  # a state's least correlation from row to row, unless its name gives it away
MOVED = 3.0  # standard errors by which the treatment moves the next row's state
CONTROLS = {"control", "ctrl", "baseline", "holdout", "old", "current", "default", "off", "a"}


@dataclass(frozen=True)
class Guess:
    value: object
    why: str
    used: bool = True  # or only offered, in a comment


@dataclass
class Guesser:
    """Each guess takes its column from those that are `left`, and adds to `found`."""

    table: Table
    left: list[Profile]
    found: dict[str, Guess] = field(default_factory=dict)
    needed: list[Profile] = field(default_factory=list)  # in which a blank stops a run

    def __post_init__(self) -> None:
        self.order: Ints = np.arange(self.table.frame.height)  # by market, and then by time
        self.market: Ints = np.zeros_like(self.order)

    def take(self, key: str, one: Profile, why: str, used: bool = True) -> Profile:
        self.left = [other for other in self.left if other is not one]
        self.found[key] = Guess(one.name, why, used)
        self.needed += [one] * (key in ("time", "treatment", "unit"))
        return one

    def value(self, key: str) -> object:
        return self.found[key].value if key in self.found else None

    def neighbours(self, group: Ints) -> tuple[Ints, Ints]:
        """Pairs of rows that follow each other in a group."""
        rows = self.order[np.argsort(group[self.order], kind="stable")]
        same = group[rows[1:]] == group[rows[:-1]]
        return rows[:-1][same], rows[1:][same]

    def switching(self, arm: Profile, group: Ints) -> float:
        """How often the arm changes within groups, as a share of what coins would give."""
        before, after = self.neighbours(group)
        chance = 1 - np.sum((np.bincount(arm.codes) / len(arm.codes)) ** 2)
        changes = np.sum(arm.codes[before] != arm.codes[after])
        return float((changes + 1) / (len(before) * chance + 1))


def guess_roles(
    table: Table, profiles: Sequence[Profile]
) -> tuple[dict[str, Guess], list[Profile]]:
    """The file's keys; and the columns that could be outcomes, the likeliest first."""
    log = Guesser(table, [*profiles])
    _time(log)
    if (arm := _treatment(log)) is not None:
        _unit(log, arm)
        _market(log, arm)
        _effect(log, arm)
    numeric = [one for one in log.left if one.numbers is not None and not one.hints("label")]
    outcomes = sorted(numeric, key=lambda one: one.hints("up") or one.hints("down"))[::-1]
    others = [one for one in log.left if one not in outcomes[:1] and one.times is None]
    traits = [one.name for one in others if one.numbers is not None or one.distinct <= MOST_MARKETS]
    if traits:
        why = "keep only those from before the treatment, and all that helped to decide it"
        log.found["covariates"] = Guess(traits, why, used=False)
    if blank := [one.name for one in (*log.needed, *outcomes[:1]) if _has_blanks(one)]:
        log.found["drop_missing"] = Guess(True, f"some rows lack {listing(blank)}")
    return log.found, outcomes


def _has_blanks(one: Profile) -> bool:
    if one.times is not None:
        return bool(one.times.missing.any())
    return not one.codes.all() if one.numbers is None else bool(np.isnan(one.numbers).any())


def _time(log: Guesser) -> None:
    clocks = [(one, one.times) for one in log.left if one.times is not None]
    if not clocks:
        if fault := next((one.fault for one in log.left if one.fault), None):
            raise fault
        for one in log.left:
            if one.numbers is not None and one.hints("time") and not np.nansum(one.numbers % 1):
                log.take("time", one, "its name; the numbers only give an order")
                log.order = np.argsort(one.numbers, kind="stable")
                return
        return
    one, times = min(
        clocks, key=lambda c: (c[0].hints("end"), c[1].missing.mean() > 0.05, -c[0].distinct // 2)
    )
    log.take("time", one, "it holds times")
    for hour in (
        [] if np.any(times.wall % DAY) else sorted(log.left, key=lambda c: c.numbers is not None)
    ):
        if hour.hints("time") or hour.labels.str.contains("^[0-9]{1,2}:[0-9]{2}").any():
            with suppress(InputError):
                times = columns.times(log.table, (one.name, hour.name))
                log.take("time", hour, "")
                log.found["time"] = Guess([one.name, hour.name], "a date and a time of day")
                break
    log.order = np.argsort(times.values, kind="stable")
    for other, ends in clocks:
        if (
            other is not one
            and other.hints("end")
            and np.all((ends.values >= times.values) | ends.missing)
        ):
            log.take("end", other, "its name, and it never comes before the time")
            return


def _treatment(log: Guesser) -> Profile | None:
    def likeness(one: Profile) -> float:
        labels = {label.lower() for label in one.labels.drop_nulls().unique()}
        named = bool(labels & (CONTROLS - {"a"})) + 0.5 * ("a" in labels)
        other = any(map(one.hints, ("up", "down", "market", "state")))
        rarest = np.bincount(one.codes)[1:].min() / len(one.codes)
        plain = (one.distinct == 2) + _is_sorted(one) + rarest
        return float(3 * one.hints("arm") + 2 * named - 2 * other + plain)

    few = sorted((c for c in log.left if c.distinct <= MOST_ARMS and c.times is None), key=likeness)
    if not few:
        return None
    arm, counts = (
        few[-1],
        few[-1].labels.drop_nulls().value_counts(name="n" * (len(few[-1].name) + 1)),
    )
    labels = [label for label, _ in sorted(counts.rows(), key=lambda row: (-row[1], row[0]))]
    others = f"; or {listing((one.name for one in few[-2::-1]), 3)}" * (len(few) > 1)
    log.take("treatment", arm, f"its labels are {listing(labels)}{others}")
    try:
        columns.arms(log.table, arm.name, None, None)
    except InputError:
        control = min(labels, key=lambda label: (label.lower() not in CONTROLS, label.lower()))
        treated = next(label for label in labels if label != control)
        log.found["treated"] = Guess(treated, "the commonest other label")
        log.found["control"] = Guess(control, "by its name, or the first in order")
    return arm


def _groups(log: Guesser, fewest: int, most: float) -> Iterator[Profile]:
    """The columns that could name groups of rows."""
    return (c for c in log.left if fewest <= c.distinct <= most and c.is_whole and c.times is None)


def _unit(log: Guesser, arm: Profile) -> None:
    groups = [*_groups(log, 3, 0.95 * len(arm.codes))]
    kept = [one for one in groups if log.switching(arm, one.codes) < KEPT_ARM]
    # A block keeps its arm too, but then its rows follow each other.
    in_runs = log.switching(arm, log.market) < 1 - IN_RUNS
    named = [one for one in (*kept, *groups) if one.hints("user") and one.distinct >= FEWEST_UNITS]
    if found := named or [one for one in kept if one.distinct >= FEWEST_UNITS and not in_runs]:
        how = "each keeps one arm" if found[0] in kept else "each has several rows"
        log.take("unit", found[0], f"it has {found[0].distinct:,} labels, and {how}")


def _market(log: Guesser, arm: Profile) -> None:
    groups, overall = (
        [*_groups(log, 2, min(MOST_MARKETS, len(arm.codes) / 20))],
        log.switching(arm, log.market),
    )
    groups = [one for one in groups if one.codes.all()]
    within = {one.name: log.switching(arm, one.codes) for one in groups}
    varying = [
        c for c in groups if len(np.unique(c.codes * (MOST_ARMS + 1) + arm.codes)) > c.distinct
    ]
    own = [one for one in varying if within[one.name] < overall / 2]
    if own:
        one = min(own, key=lambda one: (not one.hints("market"), within[one.name]))
        log.market = log.take("market", one, "each label has its own runs of arms").codes
    elif named := [one for one in groups if one.hints("market")]:
        log.market = log.take("market", named[0], "its name").codes


def _effect(log: Guesser, arm: Profile) -> None:
    orderless = "time" not in log.found and _is_sorted(arm)
    if orderless:
        log.found["variance"] = Guess("iid", "the rows are sorted by arm, so their order is lost")
    states = [one for one in log.left if not orderless and _is_state(log, one)][:MOST_STATES]
    log.left = [one for one in log.left if one not in states]
    in_blocks = _switchback(log, arm)
    if states:
        why = "it looks shared, and changes slowly from row to row"
        log.found["state"] = Guess([one.name for one in states], why, not in_blocks)
    if in_blocks:
        if "end" in log.found:
            log.found["end"] = replace(log.found["end"], used=False)
        log.found.pop("unit", None)
        return
    for one in log.left:
        chances = one.numbers is not None and bool(np.all((one.numbers > 0) & (one.numbers < 1)))
        if chances and one.hints("propensity"):
            log.take("propensity", one, "its name, and it lies between 0 and 1")
            break
    else:
        log.found["propensity"] = Guess(0.5, "state it if the arms were drawn at random", False)
    moved = [one.name for one in states if _moved(log, arm, one) > MOVED]
    if moved or "end" in log.found:
        seen = f"the treatment moves {listing(moved)}" if moved else "rows have jobs that end"
        why = f'an A/B test in which {seen}. It needs every arrival in the log; else use "direct"'
        log.found["effect"] = Guess("long-run", why)
        log.needed += states
    else:
        log.found["effect"] = Guess("direct", "no blocks, and no state is seen to follow the arms")


def _is_sorted(one: Profile) -> bool:
    return bool(np.count_nonzero(np.diff(one.codes)) < one.distinct)


def _switchback(log: Guesser, arm: Profile) -> bool:
    """Whether the arms come in blocks. If so, the guesses say what is known of those."""
    keys = "treatment", "time", "market", "treated", "control"
    given: dict[str, Any] = {key: log.value(key) for key in keys}
    given["time"] = moment("time", given["time"])
    roles = Roles(**given)
    with suppress(InputError):
        design, _ = find_design(InMemory(build_log(log.table, roles, True, None)), None)
        length = as_switchback(design).length or Span(1, False)
        short = length.size < SHORTEST_LONE if length.clock else length.size == 1
        if not (short and log.switching(arm, log.market) > LONE):
            log.found["effect"] = Guess("global", f"a switchback in blocks of {design.block}")
            why = "state the design that was run, or each run finds it from the log"
            for key, value in keys_of(design).items():
                log.found[key] = Guess(value, why if key == "block" else "with block", False)
            return True
    before, after = log.neighbours(log.market)
    enough = np.count_nonzero(arm.codes[before] != arm.codes[after]) > 2 * arm.distinct
    in_runs = log.switching(arm, log.market) < IN_RUNS
    if not (enough and in_runs) or ("unit" in log.found and "time" not in log.found):
        return False
    log.found["effect"] = Guess("global", "the arms come in runs, as in a switchback")
    for one in _groups(log, 2 * arm.distinct, len(arm.codes) / 2):
        if log.switching(arm, one.codes * (MOST_MARKETS + 1) + log.market) < KEPT_ARM / 5:
            log.take("block_column", one, "each label keeps one arm")
            return True
    log.found["block"] = Guess("1h", "the log does not show it: state it, or a schedule", False)
    return True


def _pairs(log: Guesser, one: Profile) -> tuple[Ints, Floats, Floats]:
    """Rows, their values, and the values of the next rows in their markets."""
    assert one.numbers is not None
    before, after = log.neighbours(log.market)
    known = np.isfinite(one.numbers[before] + one.numbers[after])
    return before[known], one.numbers[before[known]], one.numbers[after[known]]


def _is_state(log: Guesser, one: Profile) -> bool:
    if one.numbers is None or any(map(one.hints, ("label", "time", "propensity"))):
        return False
    _, now, following = _pairs(log, one)
    if len(now) < 20 or np.all(following >= now):  # a counter
        return False
    memory = np.cov(now, following)[0, 1] / positive(now.std() * following.std())
    if one.hints("state"):
        return bool(memory > 3 / np.sqrt(len(now)))
    return bool(memory > SLOW) and not (one.hints("up") or one.hints("down"))


def _moved(log: Guesser, arm: Profile, state: Profile) -> float:
    """By how many standard errors a row's arm predicts the next row's state, beyond its own."""
    rows, now, following = _pairs(log, state)
    known = np.column_stack([np.ones(len(now)), now - now.mean()])
    both = np.column_stack([arm.codes[rows] == arm.codes.max(), following])
    d, y = (both - known @ np.linalg.lstsq(known, both)[0]).T
    return float(abs(d @ y) / positive(np.linalg.norm(d * y)))
