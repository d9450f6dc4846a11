"""Reading the log from before the experiment, which every design is replayed on."""

from dataclasses import replace
from typing import Any

import numpy as np

from dml4ssi.analysis import Request
from dml4ssi.analysis.dataset import all_roles, read_log
from dml4ssi.analysis.options import period_of, roles_of, shared_options, window_of
from dml4ssi.analysis.sequential import first_rows
from dml4ssi.analysis.window import Maturity
from dml4ssi.arrays import Ints
from dml4ssi.design.spans import DAY, HOUR, Span, parse_span
from dml4ssi.errors import InputError
from dml4ssi.keywords.shared import EventOptions, JoinOptions, has_events
from dml4ssi.keywords.trials import PlanKeywords, PlannedEffect
from dml4ssi.log import InMemory, Log, only
from dml4ssi.log.period import Selection
from dml4ssi.log.roles import names
from dml4ssi.read.table import Source

_OF_TABLES = (*EventOptions.__annotations__, *JoinOptions.__annotations__)
_RECORDED = (  # in the settings, besides the shared options
    *("effect", "power", "probability", "trials", "looks", "estimand", "exogenous"),
    *("balance", "flip", "history", "shared_shocks", "neighbors", "groups"),
)


def history_request(
    log: Source, keywords: PlanKeywords, effect: PlannedEffect, *, needs_clock: bool
) -> Request:
    """How the analysis of this effect would read the history, which has no treatment."""
    # The looks belong to each replay, and the cluster runs whole replays.
    options = shared_options({**keywords, "cluster": None, "looks": None})
    exogenous = names("exogenous", keywords["exogenous"]) if effect == "long-run" else ()
    roles = roles_of(options, keywords["outcome"], None, exogenous=exogenous)
    if len(roles.outcomes) > 1:
        raise InputError("A plan is for one outcome. Plan for each in turn.")
    if not roles.outcomes and options["metric"] != "count" and not has_events(options):
        raise InputError('Name an outcome, unless metric="count", which counts rows instead.')
    carryover, randomize = keywords["carryover"], keywords["randomize"]
    in_arrival_order = effect == "long-run" or (effect == "global" and not needs_clock)
    return Request(
        effect=effect,
        log=log,
        roles=roles,
        options=options,
        own={
            "carryover": None if carryover is None else str(parse_span("carryover", carryover)),
            "randomize": None if randomize == "block" else randomize,
            **{name: keywords.get(name) for name in _RECORDED},
        },
        tie_order="arrival" if in_arrival_order else "arbitrary",
        needs_clock=needs_clock,
    )


def read_history(request: Request) -> Log:
    """The rows in the period, of a table that has been joined if it is to be."""
    source = request.table or request.log
    return read_log(source, all_roles(request), request, period_of(request.options))


def mature_history(request: Request) -> Log:
    """The history's rows that lie in the period and are old enough, with a word on the others."""
    history, join = read_history(request), request.join
    remarks = (*(join.warnings if join else ()), *history.selection.notes)
    if window := window_of(request.options):
        if join and join.exported:
            history = replace(history, selection=Selection(until=join.exported))
        maturity = Maturity.of(InMemory(history), history, window)
        maturity.require_rows(history)
        if immature_rows := history.count(history.rank >= maturity.mature_rows):
            remarks += (maturity.note(immature_rows),)
            history = only(first_rows(InMemory(history), history, maturity.mature_rows)[0])
    return replace(history, selection=Selection(), warnings=(*history.warnings, *remarks))


def settled(history: Log, keywords: PlanKeywords) -> dict[str, Any]:
    """The keywords that change for the analysis of rows that are read, joined and mature."""
    roles = history.roles
    outcome, denominator, *_ = *roles.outcomes, None, None
    return {
        **dict.fromkeys((*_OF_TABLES, "since", "until", "drop_units", "cluster")),
        "outcome": outcome,
        "denominator": denominator,
        "covariates": roles.covariates,
        "end": roles.end,
        "window": None if keywords["window"] is None else 0,
    }


def step_of(size: int, clock: bool) -> int:
    """What a history of this length is measured in: days, hours, or else its own units."""
    if clock and size > 3 * DAY:
        return DAY
    return HOUR if clock and size > 6 * HOUR else 1


def extent_of(position: Ints, clock: bool, last_row: int = 1) -> Span:
    """The history's length, in whole days or hours if it is long enough.

    Its first and last rows fall a little inside its days or hours, so 0.65 of one counts as whole.
    `last_row` is the length that its last position stands for.
    """
    size = int(np.ptp(position)) + last_row
    step = step_of(size, clock)
    return Span(int(size / step + 0.35) * step, clock)


def wait_sentence(duration: str, request: Request) -> str:
    """When the answer comes, if that is after the experiment's end. It opens with a space."""
    window, length = window_of(request.options), parse_span("duration", duration)
    if window is None:
        return ""
    if not length.clock:
        return f" The answer comes {window} after the last row, when its outcome is mature."
    whole = Span(length.size + window.size, clock=True)
    return f" With the window of {window}, the answer comes {whole} after the start."
