"""A metric's keywords: its own keys, those that it inherits, and those of a ratio's two parts."""

from collections.abc import Mapping
from typing import Any

from dml4ssi.analysis.measures import MEASURE_KEYS
from dml4ssi.errors import InputError, suggestion
from dml4ssi.keywords.shared import has_events

Keys = Mapping[str, Any]
_OF_A_TABLE = ("event_time", "event_key", "where", "aggregate")


def metric_keywords(name: str, tables: Mapping[str, Keys], shared: Keys) -> dict[str, Any]:
    """`tables` has every metric's keys, since a ratio may name two others."""
    own = {**tables[name]}
    if "numerator" in own:
        if own.setdefault("kind", "ratio") != "ratio":
            raise InputError('numerator goes with kind = "ratio".')
        if twice := [key for key in ("events", "outcome", "aggregate") if key in own]:
            raise InputError(f"numerator already gives {twice[0]}. Leave one of them out.")
        own = {**_part("numerator", own.pop("numerator"), tables, shared), **own}
    keywords = _inherited(name, own, shared)
    denominator = keywords.get("denominator")
    if has_events(keywords) and isinstance(denominator, str):
        other = tables.get(denominator)
        if other is not None and denominator != name and has_events({**shared, **other}):
            keywords["denominator"] = _part("denominator", denominator, tables, shared)
    return keywords


def _inherited(name: str, own: Keys, shared: Keys) -> dict[str, Any]:
    """What describes the file's table of events holds for no other, and for no metric without."""
    unused: tuple[str, ...] = ()
    if "events" in own and "events" in shared:
        unused = _OF_A_TABLE
    elif not has_events({**shared, **own}):
        unused = _OF_A_TABLE if "attributes" in shared else (*_OF_A_TABLE, "key")
    keywords = {**{key: value for key, value in shared.items() if key not in unused}, **own}
    needs_column = keywords.get("aggregate") not in ("count", "any")
    if needs_column and keywords.get("kind") != "count":
        keywords.setdefault("outcome", name)
    return keywords


def _part(role: str, name: str, tables: Mapping[str, Keys], shared: Keys) -> dict[str, Any]:
    """The keys that say what another metric measures. One that it lacks is None."""
    if name not in tables:
        raise InputError(f"{role} names no metric: {name!r}.{suggestion(name, map(str, tables))}")
    keywords = _inherited(name, tables[name], shared)
    if "numerator" in keywords or keywords.get("kind", "mean") != "mean":
        raise InputError(f"A ratio's {role} has to be a mean, and {name!r} is not.")
    return {key: keywords.get(key) for key in MEASURE_KEYS}
