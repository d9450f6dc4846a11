"""Guessing which effect fits a log, and the state and the design that go with it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dml4ssi.arrays import Floats, Ints, positive
from dml4ssi.decision.drafting.guesser import IN_RUNS, KEPT_ARM, MOST_MARKETS, Guess, Guesser
from dml4ssi.decision.drafting.profiles import Profile
from dml4ssi.design.discovery import find_design
from dml4ssi.design.spans import Span
from dml4ssi.design.switchback import as_switchback, keys_of
from dml4ssi.effects.switchback.choices import SHORTEST_LONE
from dml4ssi.errors import InputError
from dml4ssi.least_squares import residuals
from dml4ssi.log import InMemory, Roles
from dml4ssi.log.build import build_log
from dml4ssi.log.roles import moment
from dml4ssi.read.names import listing

MOST_STATES = 4
ROW_RANDOMISED = 0.6  # a switch ratio above which very short blocks are taken for an A/B test
LEAST_AUTOCORRELATION = 0.5  # of a state from row to row, unless its name gives it away
MOVED_Z = 3.0  # from which the treatment is taken to move the next row's state


def guess_effect(guesser: Guesser, arm: Profile) -> None:
    """Guess "global" if arms come in blocks, "long-run" if they move a state, or else "direct"."""
    guesses = guesser.guesses
    states: list[Profile] = []
    if "time" not in guesses and arm.is_sorted:
        guesses["variance"] = Guess("iid", "the rows are sorted by arm, so their order is lost")
    else:
        states = [column for column in guesser.unassigned if _is_state(guesser, column)]
        states = states[:MOST_STATES]
    guesser.unassigned = [column for column in guesser.unassigned if column not in states]
    in_blocks = _guess_switchback(guesser, arm)
    if states:
        why = "it looks shared, and changes slowly from row to row"
        guesses["state"] = Guess([state.name for state in states], why, used=not in_blocks)
    if in_blocks:
        if "end" in guesses:
            guesses["end"] = replace(guesses["end"], used=False)
        guesses.pop("unit", None)
        return
    _guess_propensity(guesser)
    moved = [state.name for state in states if _state_response_z(guesser, arm, state) > MOVED_Z]
    if moved or "end" in guesses:
        sign = f"the treatment moves {listing(moved)}" if moved else "rows have jobs that end"
        why = f'an A/B test in which {sign}. It needs every arrival in the log; else use "direct"'
        guesses["effect"] = Guess("long-run", why)
        guesser.required += states
    else:
        guesses["effect"] = Guess("direct", "no blocks, and no state is seen to follow the arms")


def _guess_propensity(guesser: Guesser) -> None:
    for column in guesser.unassigned:
        values = column.numbers
        probabilities = values is not None and bool(np.all((values > 0) & (values < 1)))
        if probabilities and column.hints("propensity"):
            guesser.assign("propensity", column, "its name, and it lies between 0 and 1")
            return
    why = "state it if the arms were drawn at random"
    guesser.guesses["propensity"] = Guess(0.5, why, used=False)


def _guess_switchback(guesser: Guesser, arm: Profile) -> bool:
    """Whether the arms come in blocks. If so, the guesses say what is known of those."""
    guesses = guesser.guesses
    keys = "treatment", "time", "market", "treated", "control"
    keywords: dict[str, Any] = {key: guesser.value(key) for key in keys}
    keywords["time"] = moment("time", keywords["time"])
    roles = Roles(**keywords)
    with suppress(InputError):
        log = build_log(guesser.table, roles, drop_missing=True, tie_order="unknown")
        design, _ = find_design(InMemory(log), None)
        length = as_switchback(design).length or Span(1, False)
        short = length.size < SHORTEST_LONE if length.clock else length.size == 1
        if not (short and guesser.switch_ratio(arm, guesser.market) > ROW_RANDOMISED):
            guesses["effect"] = Guess("global", f"a switchback in blocks of {design.block}")
            why = "state the design that was run, or each run finds it from the log"
            for key, value in keys_of(design).items():
                guesses[key] = Guess(value, why if key == "block" else "with block", used=False)
            return True

    # No regular blocks fit, but the arms may still come in long runs.
    before, after = guesser.consecutive_rows(guesser.market)
    enough_switches = np.count_nonzero(arm.codes[before] != arm.codes[after]) > 2 * arm.distinct
    in_runs = guesser.switch_ratio(arm, guesser.market) < IN_RUNS
    runs_may_be_units = "unit" in guesses and "time" not in guesses
    if not (enough_switches and in_runs) or runs_may_be_units:
        return False
    guesses["effect"] = Guess("global", "the arms come in runs, as in a switchback")
    for column in guesser.grouping_columns(2 * arm.distinct, len(arm.codes) / 2):
        label_and_market = column.codes * (MOST_MARKETS + 1) + guesser.market
        if guesser.switch_ratio(arm, label_and_market) < KEPT_ARM / 5:
            guesser.assign("block_column", column, "each label keeps one arm")
            return True
    guesses["block"] = Guess("1h", "the log does not show it: state it, or a schedule", used=False)
    return True


def _transitions(guesser: Guesser, column: Profile) -> tuple[Ints, Floats, Floats]:
    """Rows, their values, and the values of the next rows in their markets."""
    assert column.numbers is not None
    before, after = guesser.consecutive_rows(guesser.market)
    known = np.isfinite(column.numbers[before] + column.numbers[after])
    return before[known], column.numbers[before[known]], column.numbers[after[known]]


def _is_state(guesser: Guesser, column: Profile) -> bool:
    """Judged by its name and its autocorrelation at lag 1."""
    if column.numbers is None or any(map(column.hints, ("label", "time", "propensity"))):
        return False
    _, now, following = _transitions(guesser, column)
    if len(now) < 20 or np.all(following >= now):  # a counter
        return False
    autocorrelation = np.cov(now, following)[0, 1] / positive(now.std() * following.std())
    if column.hints("state"):
        return bool(autocorrelation > 3 / np.sqrt(len(now)))
    return bool(autocorrelation > LEAST_AUTOCORRELATION) and not column.named_like_outcome


def _state_response_z(guesser: Guesser, arm: Profile, state: Profile) -> float:
    """|z| of a robust score test that a row's arm predicts the next row's state, given its own.

    The row's own state is partialled out of both, by a linear spline with knots at its deciles.
    """
    rows, now, following = _transitions(guesser, state)
    knots = np.quantile(now, np.linspace(0, 0.9, 10))
    spline = np.column_stack([np.ones(len(now)), np.maximum(now[:, None] - knots, 0)])
    targets = np.column_stack([arm.codes[rows] == arm.codes.max(), following])
    d, y = residuals(spline, targets).T
    return float(abs(d @ y) / positive(np.linalg.norm(d * y)))
