"""Tables that are queries: DuckDB relations, Ibis tables, Arrow data sets and the like."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dml4ssi.errors import InputError
from dml4ssi.read.names import ColumnsListed, Wanted
from dml4ssi.remarks import Remark

UNORDERED = Remark(
    "query_order",
    "The rows are taken in the order in which the query returned them, which a database need not "
    "keep. Name time, or sort the query by arrival.",
)


def is_query(source: Any) -> bool:
    """Whether the source is another library's table whose rows are yet to be fetched."""
    if _is_dataset(source):
        return True
    if type(source).__module__.partition(".")[0] in ("builtins", "pathlib", "pandas", "polars"):
        return False
    import narwhals.stable.v2 as nw

    return isinstance(nw.from_native(source, pass_through=True), nw.LazyFrame)


def fetch(source: Any, wanted: Wanted) -> Any:
    """An Arrow table of the wanted columns. The query runs once, and for no other column."""
    import narwhals.stable.v2 as nw

    with querying():
        lazy = None if _is_dataset(source) else nw.from_native(source)
        present = source.schema.names if lazy is None else lazy.columns
        used = [present[index] for index in wanted.positions([*map(str, present)]).values()]
        if lazy is None:
            return source.to_table(columns=used)
        return lazy.select(*map(nw.nth, map(present.index, used))).collect("pyarrow").to_native()


def _is_dataset(source: Any) -> bool:
    return isinstance(source, getattr(sys.modules.get("pyarrow.dataset"), "Dataset", ()))


@contextmanager
def querying(*passing: type[Exception]) -> Iterator[None]:
    """Turn the faults of a database into refusals. Errors of the `passing` kinds are not those."""
    ours: tuple[type[BaseException], ...] = (InputError, MemoryError, ColumnsListed, *passing)
    try:
        yield
    except ours:
        raise
    except Exception as error:  # every database has errors of its own
        raise InputError(f"The query behind the table failed: {str(error)[:300]!r}.") from error
