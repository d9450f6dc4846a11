"""Checks of one keyword's value, which its declaration names."""

import re
from collections.abc import Callable, Collection, Mapping
from datetime import date, timedelta
from functools import partial

from dml4ssi.errors import InputError, require_between, require_choice, require_whole

Check = Callable[[str, object], None]
_DASK_ADDRESS = re.compile(r"local|.*://.*|.*:\d+")


def between(low: float, high: float) -> Check:
    return partial(require_between, low=low, high=high)


def whole(least: int) -> Check:
    return partial(require_whole, least=least)


def one_of(allowed: Collection[str]) -> Check:
    return partial(require_choice, allowed=allowed)


def seed(name: str, value: object) -> None:
    """LightGBM takes no larger one."""
    require_whole(name, value, 0)
    require_between(name, value, -1, 2**31)


def instant(name: str, value: object) -> None:
    """Whether it fits the log's times is known only once those are read."""
    is_scalar = isinstance(value, str | date | timedelta | int | float) or (
        getattr(value, "ndim", None) == 0  # NumPy's
    )
    if isinstance(value, bool) or not is_scalar:
        raise InputError(f'{name} must be one time, such as "2026-05-04", not {value!r:.60}.')


def filter_of_rows(name: str, value: object) -> None:
    """A mapping from columns to a value, or to a list of them."""

    def is_value(item: object) -> bool:
        return isinstance(item, str | int | float | date) or getattr(item, "ndim", None) == 0

    def is_allowed(items: object) -> bool:
        is_list = isinstance(items, list | tuple | set | frozenset)
        return bool(items) and all(map(is_value, items)) if is_list else is_value(items)  # type: ignore[call-overload]

    if not isinstance(value, Mapping) or not all(
        isinstance(column, str) and is_allowed(items) for column, items in value.items()
    ):
        raise InputError(
            f'{name} gives each column its value or a list of values, as in {{"status": "paid"}} '
            f"(--{name} status=paid). It is not SQL, and cannot be {value!r:.60}."
        )


def not_a_column(name: str, value: object) -> None:
    """Elsewhere `cluster` names the column by which standard errors are clustered."""
    is_name = isinstance(value, str) and not _DASK_ADDRESS.fullmatch(value)
    if is_name or isinstance(value, list | tuple):
        raise InputError(
            f'{name} is where the work runs: a Dask client, an address or "local", not {value!r}. '
            "For standard errors that are clustered by a column, name it in unit (--unit). A "
            "switchback needs neither, since its interval allows for its blocks."
        )
