"""Opening the log, in memory or on a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dml4ssi.effects.settings import Settings
from dml4ssi.errors import InputError
from dml4ssi.log.build import Vocabulary, build_log
from dml4ssi.log.parts import Held, Parts
from dml4ssi.log.roles import Names, Roles, names
from dml4ssi.log.rows import Log
from dml4ssi.read.table import Source, Table, load_table


@dataclass(frozen=True)
class Opened:
    """A log's parts, and what is known of the whole."""

    logs: Parts[Log]
    head: Log  # at least the first row, with the whole log's labels, notes and dropped rows
    rows: int
    auxiliary: Log | None

    @property
    def warnings(self) -> list[str]:
        dropped = [
            f"Dropped {count:,} rows in which {name!r} is missing or infinite. If the treatment "
            "affects which rows are missing, the estimate is biased."
            for name, count in self.head.missing.items()
        ]
        unused = [
            f"Covariate {name!r} looks like an identifier, with a different label in nearly every "
            "row, and was left out."
            for name in self.head.identifiers
        ]
        return [*dropped, *unused, *self._counters()]

    def _counters(self) -> Iterator[str]:
        features = self.head.features
        for name in features.numeric(self.head.roles.covariates):
            values = np.sort(features.columns[name][:: max(len(self.head) // 100_000, 1)])
            steps = np.diff(values)
            dense = len(steps) >= 50 and steps.min() >= 1 and np.ptp(values) < 1.5 * self.rows
            if dense and np.all(values == np.round(values)):
                yield (
                    f"Covariate {name!r} looks like an identifier or a row counter, and was used "
                    "as a number. Leave it out unless its size means something."
                )


def roles_for(
    settings: Settings,
    outcome: Names,
    treatment: str | None,
    state: Names,
    covariates: Names,
    **more: Any,
) -> Roles:
    outcomes = names("outcome", outcome)
    if outcome is not None and not outcomes:
        raise InputError("outcome names no column. Name at least one.")
    shared = {n: getattr(settings, n) for n in ("time", "market", "segment", "treated", "control")}
    listed = {"state": names("state", state), "covariates": names("covariates", covariates)}
    return Roles(outcomes, treatment, **{**listed, **shared, **more})


def read_log(
    source: Source,
    roles: Roles,
    settings: Settings,
    keep_tie_order: bool,
    vocabulary: Vocabulary | None = None,
) -> Log:
    if isinstance(source, Log):  # a planner's replay, which is read once for all its trials
        return replace(source, roles=roles)
    return build_log(
        source
        if isinstance(source, Table)
        else load_table(source, roles.columns, settings.reading),
        roles,
        drop_missing=settings.drop_missing,
        keep_tie_order=keep_tie_order,
        vocabulary=vocabulary,
    )


@contextmanager
def open_log(
    source: Source, roles: Roles, settings: Settings, *, keep_tie_order: bool = False
) -> Iterator[Opened]:
    def opened(logs: Parts[Log], head: Log, rows: int) -> Opened:
        if settings.auxiliary is None:
            return Opened(logs, head, rows, None)
        if settings.auxiliary is source:
            raise InputError("auxiliary is the log itself. Leave it out to use cross-fitting.")
        needed = replace(roles, propensities=(), block=None, segment=None)
        try:
            second = read_log(
                settings.auxiliary, needed, settings, keep_tie_order, Vocabulary.of(head)
            )
        except InputError as error:
            raise InputError(f"In the auxiliary log: {error}") from error
        return Opened(logs, head, rows, second)

    if settings.cluster is None:
        log = read_log(source, roles, settings, keep_tie_order)
        yield opened(Held(log), log, len(log))
        return

    from dml4ssi.cluster.client import connect
    from dml4ssi.cluster.partition import partition

    with connect(settings.cluster) as client:
        yield opened(
            *partition(
                client, source, roles, settings.reading, settings.drop_missing, keep_tie_order
            )
        )
