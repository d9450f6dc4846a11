"""Models that the outcomes and metrics of one log have in common."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

T = TypeVar("T")

_known: ContextVar[dict[Hashable, Any] | None] = ContextVar("known", default=None)


@contextmanager
def one_log() -> Iterator[None]:
    """Whatever runs inside reads the same log, so it may reuse what is `remembered`."""
    outer = _known.get()
    token = _known.set({} if outer is None else outer)
    try:
        yield
    finally:
        _known.reset(token)


def remembered(key: Hashable, work: Callable[[], T]) -> T:
    if (known := _known.get()) is None:
        return work()
    if key not in known:
        known[key] = work()
    return cast(T, known[key])
