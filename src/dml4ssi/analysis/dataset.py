"""Opening the log, in memory or on a cluster."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from dml4ssi.analysis.request import Request
from dml4ssi.checks.columns import column_warnings
from dml4ssi.errors import InputError
from dml4ssi.log import InMemory, Log, Parts, Roles, Units, only
from dml4ssi.log.build import Vocabulary, build_log
from dml4ssi.log.jobs import with_jobs
from dml4ssi.log.roles import names
from dml4ssi.read.table import Source, Table, load_table

U = TypeVar("U", bound=Units, covariant=True)


@dataclass(frozen=True)
class Dataset(Generic[U]):
    """The units in their parts, and what is known of the whole."""

    parts: Parts[U]
    head: U  # at least the first unit, with the labels of the whole
    rows: int
    auxiliary: Log | None
    notes: tuple[str, ...]
    warnings: list[str]


@contextmanager
def open_log(request: Request) -> Iterator[Dataset[Log]]:
    """The log, which can be reached until the block ends."""
    settings, more = request.settings, names("denominator", request.metric.denominator)
    roles = replace(request.roles, outcomes=request.roles.outcomes + more)
    with ExitStack() as stack:
        if settings.cluster is None:
            head = read_log(request.log, roles, request)
            parts: Parts[Log] = InMemory(head)
            rows = len(head)
        else:
            from dml4ssi.cluster.client import connect
            from dml4ssi.cluster.partition import partition

            client = stack.enter_context(connect(settings.cluster))
            how = settings.reading, settings.drop_missing, request.keep_tie_order
            parts, head, rows = partition(client, request.log, roles, *how)
        auxiliary = None if settings.auxiliary is None else _auxiliary(request, head)
        data = Dataset(parts, head, rows, auxiliary, head.notes, column_warnings(head, head, rows))
        yield data if roles.end is None else _with_jobs(data, request)


def _with_jobs(data: Dataset[Log], request: Request) -> Dataset[Log]:
    derive = partial(with_jobs, columns=request.job_state, ties_in_order=request.keep_tie_order)
    parts, note = derive(data.parts)
    if isinstance(parts, InMemory):
        head = only(parts)
    else:
        first = parts.collect(lambda log: log.take(np.zeros(1, np.intp)))[0]
        head = replace(data.head, roles=first.roles, features=first.features)
    auxiliary = None if data.auxiliary is None else only(derive(InMemory(data.auxiliary))[0])
    return replace(data, parts=parts, head=head, auxiliary=auxiliary, notes=(*data.notes, note))


def _auxiliary(request: Request, head: Log) -> Log:
    if request.settings.auxiliary is request.log:
        raise InputError("auxiliary is the log itself. Leave it out to use cross-fitting.")
    roles = replace(head.roles, propensities=(), block=None, segment=None)
    try:
        return read_log(request.settings.auxiliary, roles, request, Vocabulary.of(head))
    except InputError as error:
        raise InputError(f"In the auxiliary log: {error}") from error


def read_log(source: Source, roles: Roles, request: Request, like: Vocabulary | None = None) -> Log:
    if isinstance(source, Log):  # a planner's replay, which is read once for all its trials
        return replace(source, roles=roles)
    if not isinstance(source, Table):
        source = load_table(source, roles.columns, request.settings.reading)
    return build_log(source, roles, request.settings.drop_missing, request.keep_tie_order, like)
