"""Where a join runs: inside the database that holds a table, or else here, piece by piece."""

from dataclasses import replace

from dml4ssi.joins.exposures import Exposures, first_exposures
from dml4ssi.joins.file_events import tally_pieces
from dml4ssi.joins.keys import KeyIndex
from dml4ssi.joins.measure import ExposureLog, Measure
from dml4ssi.joins.periods import Enrolment
from dml4ssi.joins.query_columns import NeedsParsing
from dml4ssi.joins.query_events import tally_query
from dml4ssi.joins.query_exposures import first_in_query
from dml4ssi.joins.tally import Tally
from dml4ssi.read.database import opened
from dml4ssi.read.lazy import querying
from dml4ssi.read.pieces import pieces
from dml4ssi.read.streams import is_database_query
from dml4ssi.remarks import Remark


def find_exposures(log: ExposureLog) -> Exposures:
    """Each unit's first exposure."""
    with opened(log.source) as (source,):
        wanted = source, log.columns_to_read, log.reading, log.optional
        if not is_database_query(source):
            return first_exposures(pieces(*wanted), log)
        try:
            with querying(NeedsParsing):
                return first_in_query(source, log)
        except NeedsParsing as cause:
            exposures = first_exposures(pieces(*wanted), log)
            notes = (*exposures.table.notes, _fetched_note("the log", cause))
            return replace(exposures, table=replace(exposures.table, notes=notes))


def tally_events(measure: Measure, index: KeyIndex, enrolment: Enrolment | None) -> Tally:
    """The sums of each unit's events. With no `enrolment`, all of them count."""
    with opened(measure.events) as (source,):
        wanted = source, measure.columns, measure.reading
        if not is_database_query(source):
            return tally_pieces(pieces(*wanted), measure, index, enrolment)
        try:
            with querying(NeedsParsing):
                return tally_query(source, measure, index, enrolment)
        except NeedsParsing as cause:
            tally = tally_pieces(pieces(*wanted), measure, index, enrolment)
            return replace(tally, notes=(*tally.notes, _fetched_note("the events", cause)))


def _fetched_note(table: str, cause: NeedsParsing) -> Remark:
    text = (
        f"Every row of {table} was fetched, a piece at a time, since {cause}. To keep the work in "
        "the database, convert that in the query."
    )
    return Remark("rows_fetched", text)
