"""What a join did with every row, in notes; and the faults that it warns of or refuses."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from dml4ssi.errors import InputError, TooShort, counted
from dml4ssi.joins.exposures import Exposures
from dml4ssi.joins.filters import filter_text
from dml4ssi.joins.measure import Measure
from dml4ssi.joins.tally import BLANK, COUNTED, EARLY, LATE, UNMATCHED, UNTIMED, Tally
from dml4ssi.log.missing import MissingValues
from dml4ssi.read.names import listing, quoted
from dml4ssi.read.parse.times import moment_name
from dml4ssi.remarks import Remark

EXAMPLES = 3


def exposure_notes(exposures: Exposures, unit: str, timed: bool) -> Iterator[Remark]:
    units = len(exposures.labels)
    text = f"Each of the {counted(units, 'unit')} in {unit!r} counts once"
    repeats = exposures.rows - exposures.selection.outside - units
    if repeats > sum(exposures.blanks.values()):
        text += f", with the arm of its first {'exposure' if timed else 'row'}"
    yield Remark("first_exposure", f"{text}.", n=units)
    yield from exposures.selection.notes


def exposure_warnings(exposures: Exposures, unit: str) -> Iterator[Remark]:
    blanks = exposures.blanks
    yield from MissingValues(blanks, blanks, exposures.rows - exposures.selection.outside).warnings
    if mixed := int(exposures.mixed.sum()):
        units = len(exposures.labels)
        examples = listing(exposures.labels.filter(exposures.mixed).head(EXAMPLES))
        text = (
            f"{mixed:,} of the {units:,} units in {unit!r} {'is' if mixed == 1 else 'are'} seen in "
            f"several arms, first {examples}. Each counts for its first, so the others blur the "
            "effect. Check the assignment and the identifiers. If each row had a coin of its own, "
            "join the events on the rows' ids with key (--key)."
        )
        yield Remark("mixed_units", text, n=mixed, share=mixed / units)


def require_sound(tally: Tally, labels: pl.Series, drop_missing: bool) -> None:
    """Refuse events that are absent, that are not these units', or that lack a value."""
    measure = tally.measure
    if not tally.passed:
        raise TooShort("There is no event. Check the table, or the filter that made it.")
    if not tally.matched:
        raise InputError(
            f"No event matches the log. {quoted(measure.key)} holds {listing(tally.keys_seen)} "
            f"here, and the log has {listing(labels.drop_nulls().head(EXAMPLES))}. Name the column "
            "that holds those in event_key (--event-key), or write both alike."
        )
    if drop_missing:
        return
    drop = "drop those events with drop_missing=True (--drop-missing)"
    remedies = {
        UNTIMED: f"Fill them in, or {drop}.",
        BLANK: f"If a blank means none, give fill_missing=0 (--fill-missing 0). Or {drop}.",
    }
    for fault, column in _faulty_columns(tally):
        raise InputError(
            f"Column {column!r} is missing or infinite in {counted(tally.events[fault], 'event')}, "
            f"as for {quoted(labels[tally.examples[fault]])}. {remedies[fault]}"
        )


def _faulty_columns(tally: Tally) -> Iterator[tuple[str, str]]:
    measure = tally.measure
    if tally.events[UNTIMED]:
        yield UNTIMED, moment_name(measure.time or "")
    if tally.events[BLANK] and not measure.of_times:
        yield BLANK, str(measure.column)


def event_warnings(tally: Tally) -> Iterator[Remark]:
    for fault, column in _faulty_columns(tally):
        count = tally.events[fault]
        text = (
            f"Dropped {counted(count, 'event')} in which {column!r} is missing or infinite. If the "
            "treatment affects which events those are, the estimate is biased."
        )
        share = count / (tally.events[COUNTED] + count)
        yield Remark("missing_values", text, n=count, share=share)


def event_notes(name: str, tally: Tally, owner: str, is_timed: bool) -> Iterator[Remark]:
    """`owner` is what the events were summed for: "unit" or "row"."""
    measure, events = tally.measure, tally.events
    start = "its first exposure" if owner == "unit" else "its time"
    if not is_timed:
        span = "whenever they came"
    elif measure.window is None:
        span = f"from {start} on"
    else:
        span = f"within {measure.window} of {start}"
    condition = f" where {filter_text(measure.where)}," if measure.where else ""
    text = f"{name!r} is {_aggregate_text(measure)} a {owner}'s events{condition} {span}"
    if idle := int(np.sum(tally.counts() == 0)):
        text += f", and 0 for the {counted(idle, owner)} with none"
    fates = {"count": events[COUNTED], "came earlier": events[EARLY], "came later": events[LATE]}
    if measure.where:
        fates["are filtered out"] = tally.rows - tally.passed
    shown = ", ".join(f"{count:,} {fate}" for fate, count in fates.items() if count)
    text += f". Of the table's {counted(tally.rows, 'row')}, {shown or 'none count'}."
    if is_timed and tally.clock is not None and tally.clock.whole_dates:
        text += f" Events have only dates, so all on the day of {start} count."
    if not is_timed and owner == "unit":
        text += " If some are from before the experiment, give event_time, and time or since."
    yield Remark("events_joined", text, n=events[COUNTED])

    if unmatched := events[UNMATCHED]:
        share = unmatched / tally.passed
        text = (
            f"Left out {counted(unmatched, 'event')} ({share:.1%}) whose {quoted(measure.key)} "
            f"matches no {owner} of the log."
        )
        yield Remark("unmatched_events", text, n=unmatched, share=share)
    if tally.filled:
        text = (
            f"{measure.column!r} is blank in {counted(tally.filled, 'event')}, and is taken to be "
            f"{measure.fill:g} there (fill_missing)."
        )
        yield Remark("filled_values", text, n=tally.filled)


def _aggregate_text(measure: Measure) -> str:
    column = repr(measure.column)
    if measure.column is None:
        return "the number of" if measure.aggregate == "count" else "1 if there is any among"
    return {
        "sum": f"the sum of {column} over",
        "count": f"the number that have a value in {column} among",
        "any": f"1 if {column} is not zero in some of",
        "mean": f"the mean of {column} over",
        "max": f"the greatest {column} among",
    }[measure.aggregate]
