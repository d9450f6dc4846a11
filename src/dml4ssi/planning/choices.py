"""Which kinds of design the keywords of `plan` ask for, and whether the other keywords fit them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

from dml4ssi.design.spans import Span, parse_span
from dml4ssi.errors import InputError, require_choice
from dml4ssi.keywords.shared import has_events
from dml4ssi.keywords.trials import ABEffect, PlanKeywords, Randomize
from dml4ssi.keywords.types import Length

_OF_SWITCHBACKS = ("blocks", "balance", "flip", "reach", "groups", "history", "shared_shocks")


class ABTest(NamedTuple):
    randomize: Randomize
    estimand: ABEffect


def listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def spans(option: str, given: Sequence[Length] | None) -> list[Span]:
    return sorted({parse_span(option, value, positive=True) for value in listed(given)})


def designs_asked(keywords: PlanKeywords) -> tuple[list[ABTest], bool]:
    """The A/B tests to size, and whether to try switchbacks, as any carryover asks."""
    coins = _chosen("randomize", listed(keywords["randomize"]) or ["block"], get_args(Randomize))
    switchback = "block" in coins or keywords["carryover"] is not None
    estimands = _chosen("estimand", listed(keywords["estimand"]), get_args(ABEffect))
    if not estimands:
        estimands = ["direct", "long-run"] if switchback and has_state(keywords) else ["direct"]
    tests = [ABTest(coin, estimand) for coin in coins if coin != "block" for estimand in estimands]

    if switchback:
        _require_switchback(keywords, alone=not tests)
    else:
        _refuse(keywords, _OF_SWITCHBACKS, "a switchback. Add carryover (--carryover) to try one")
    if not any(test.estimand == "long-run" for test in tests):
        unused = ["exogenous"] if switchback else ["exogenous", "neighbors"]
        _refuse(keywords, unused, 'the long-run effect. Add estimand="long-run" (--estimand)')
    for test in tests:
        _require_ab_test(keywords, test)
    return tests, switchback


def has_state(keywords: PlanKeywords) -> bool:
    return bool(keywords["state"] or keywords["end"])


def counts_units_once(keywords: PlanKeywords) -> bool:
    """Whether the analysis sums events into one row for each unit."""
    return has_events(keywords) and keywords["key"] is None


def _chosen(option: str, given: list[Any], allowed: Sequence[str]) -> list[Any]:
    for value in given:
        require_choice(option, value, allowed)
    return [*dict.fromkeys(given)]


def _refuse(keywords: PlanKeywords, options: Sequence[str], purpose: str) -> None:
    for name in options:
        if keywords.get(name) is not None:
            raise InputError(f"{name} is for {purpose}, or leave {name} out.")


def _require_switchback(keywords: PlanKeywords, *, alone: bool) -> None:
    if keywords["carryover"] is None:
        raise InputError(
            "A switchback's plan needs carryover (--carryover): how far back the treatment "
            'matters, as 20m or in rows. For an A/B test alone, give randomize="unit" or "row" '
            "(--randomize)."
        )
    if counts_units_once(keywords):
        raise InputError(
            "A switchback has no outcome for each unit. Plan it on the table of events itself, or "
            "name each row's id in key (--key). For an A/B test, leave carryover out and give "
            'randomize="unit" (--randomize).'
        )
    if alone:
        of_units = ["unit"] if keywords["attributes"] is None else []
        purpose = 'an A/B test. Add randomize="unit" or "row" (--randomize)'
        _refuse(keywords, [*of_units, "drop_units", "estimand"], purpose)


def _require_ab_test(keywords: PlanKeywords, test: ABTest) -> None:
    if test.randomize == "unit" and keywords["unit"] is None:
        raise InputError(
            'randomize="unit" needs unit (--unit) to name the column of users or stores. If each '
            'row is another user, give randomize="row".'
        )
    if test.randomize == "row" and counts_units_once(keywords):
        raise InputError(
            'With events a unit counts once, and keeps its arm: give randomize="unit" '
            "(--randomize). For a coin for each row, name each row's id in key (--key)."
        )
    if test.randomize == "row" and keywords["weights"] is not None:
        raise InputError(
            "A row that stands for several would get one coin for them all. Give the history with "
            "a row for each, and leave weights out."
        )
    if test.estimand == "long-run" and not has_state(keywords):
        raise InputError(
            "The long-run effect follows the shared state. Name its columns in state (--state), "
            "or when each row's job ended in end (--end)."
        )
