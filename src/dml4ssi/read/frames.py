"""Taking the wanted columns from a table in memory, without copying or changing it."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from dml4ssi.errors import InputError
from dml4ssi.read.lazy import fetch, is_query
from dml4ssi.read.names import Wanted
from dml4ssi.read.parse.text import as_text

# Polars has no zone for an offset such as +05:30, so those times are kept as text.
FIXED_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([0-9]{1,2}):?([0-9]{2})?")
_MISSING_TYPES = ("NAType", "NaTType", "MaskedConstant")  # of pandas and NumPy
_CONVERSION_FAULTS = (
    TypeError,
    ValueError,
    OverflowError,
    NotImplementedError,
    pl.exceptions.PolarsError,
)


def select_columns(source: Any, wanted: Wanted) -> pl.DataFrame:
    """The wanted columns of a frame, an Arrow table or a mapping of arrays."""
    if isinstance(source, pl.DataFrame):
        positions = wanted.positions(source.columns)
        return _assemble({name: source.to_series(index) for name, index in positions.items()})
    if isinstance(source, pl.LazyFrame):
        try:
            return select_polars(source, wanted)
        except (pl.exceptions.PolarsError, OSError) as error:
            raise InputError(f"The lazy frame cannot be collected: {str(error)!r}.") from error
    if is_instance(source, "pandas", "DataFrame"):
        return _select_pandas(source, wanted)
    if is_instance(source, "pyarrow", "Table") or is_instance(source, "pyarrow", "RecordBatch"):
        positions = wanted.positions(source.column_names)
        return _assemble({name: source.column(index) for name, index in positions.items()})
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        keys = list(source)
        positions = wanted.positions([str(key) for key in keys])
        columns = {name: source[keys[index]] for name, index in positions.items()}
        _require_aligned(columns)
        return _assemble(columns)
    if is_query(source):
        return select_columns(fetch(source, wanted), wanted)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        import pyarrow as pa

        return select_columns(pa.table(source), wanted)
    raise InputError(
        "The log must be a pandas, Polars or Arrow table, a DuckDB relation or another lazy table, "
        f"a mapping of arrays or a path, not {type(source).__name__}."
    )


def select_polars(source: pl.LazyFrame, wanted: Wanted) -> pl.DataFrame:
    """Collect the wanted columns only."""
    positions = wanted.positions(source.collect_schema().names())
    return source.select(pl.nth(index).alias(name) for name, index in positions.items()).collect()


def from_objects(name: str, values: Sequence[Any]) -> pl.Series:
    """Python values as a column: numbers or booleans if they all are, and otherwise text."""
    kinds = set(map(type, values)) - {type(None)}
    if any(kind.__name__ in _MISSING_TYPES for kind in kinds):
        return from_objects(name, [None if _is_missing(value) else value for value in values])
    if any(issubclass(kind, list | tuple | set | dict | np.ndarray) for kind in kinds):
        raise InputError(f"Column {name!r} holds lists or mappings. Give one value in each row.")
    try:
        for kind, dtype in ((bool, pl.Boolean), (float, pl.Float64), (str, pl.String)):
            if kinds <= {kind}:
                return pl.Series(name, values, dtype)
        if all(issubclass(kind, int | np.integer) for kind in kinds):
            return pl.Series(name, [None if v is None else int(v) for v in values], pl.Int64)
        if all(issubclass(kind, Real | Decimal) for kind in kinds):
            return pl.Series(name, [None if v is None else float(v) for v in values], pl.Float64)
    except _CONVERSION_FAULTS:
        pass  # such as whole numbers beyond 64 bits, which text keeps exactly
    return pl.Series(name, [_object_text(value) for value in values], pl.String)


def is_instance(value: Any, module: str, kind: str) -> bool:
    """An isinstance check that does not import the module."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def _is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in _MISSING_TYPES


def _object_text(value: Any) -> str | None:
    if _is_missing(value):
        return None
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value).encode(errors="backslashreplace").decode()


def _select_pandas(source: Any, wanted: Wanted) -> pl.DataFrame:
    """Rows are taken by position. A named index serves as a column."""
    names = [str(name) for name in source.columns]
    levels = [name for name in source.index.names if name is not None and str(name) not in names]
    columns = {}
    for name, position in wanted.positions(names + [str(level) for level in levels]).items():
        if position < len(names):
            columns[name] = source.iloc[:, position]
        else:
            level = levels[position - len(names)]
            columns[name] = source.index.get_level_values(level).to_series()
    return _assemble(columns)


def _require_aligned(columns: dict[str, Any]) -> None:
    """Refuse pandas Series of one length whose indexes differ."""
    indexes = [
        (name, values.index)
        for name, values in columns.items()
        if is_instance(values, "pandas", "Series")
    ]
    if not indexes:
        return
    first_name, first_index = indexes[0]
    for name, index in indexes[1:]:
        if len(index) == len(first_index) and not index.equals(first_index):
            raise InputError(
                f"Columns {first_name!r} and {name!r} have different indexes, so their rows "
                "may not belong together. Put them in one DataFrame, or pass their values."
            )


def _assemble(columns: dict[str, Any]) -> pl.DataFrame:
    series = [_convert(name, values) for name, values in columns.items()]
    for column in series[1:]:
        if len(column) != len(series[0]):
            raise InputError(
                f"Column {column.name!r} has {len(column):,} rows and {series[0].name!r} has "
                f"{len(series[0]):,}. Give columns of one length."
            )
    return pl.DataFrame(series)


def _convert(name: str, values: Any) -> pl.Series:
    try:
        return _series(name, values).alias(name)
    except InputError:
        raise
    except _CONVERSION_FAULTS as error:
        raise InputError(
            f"Column {name!r} cannot be read ({str(error)[:200]!r}). "
            "Convert it to numbers, text or timestamps."
        ) from error


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return from_objects(name, values.to_list()) if values.dtype == pl.Object else values
    if is_instance(values, "pandas", "Series"):
        return _from_pandas(name, values)
    is_extension = is_instance(values, "pandas.api.extensions", "ExtensionArray")
    if is_extension or is_instance(values, "pandas", "Index"):
        return _from_pandas(name, sys.modules["pandas"].Series(values))
    if is_instance(values, "pyarrow", "Array") or is_instance(values, "pyarrow", "ChunkedArray"):
        return _from_arrow(name, values)
    if isinstance(values, list | tuple | range):
        return from_objects(name, list(values))
    return _from_numpy(name, np.asanyarray(values))


def _from_pandas(name: str, values: Any) -> pl.Series:
    if isinstance(values.dtype, np.dtype):
        return _from_numpy(name, values.to_numpy())
    if values.dtype.name == "category":
        categories = _from_pandas(name, values.cat.categories.to_series())
        codes = pl.Series(values.cat.codes.to_numpy()).cast(pl.Int64).replace(-1, None)
        return _category(categories).gather(codes)
    if values.dtype.name.startswith("period"):
        return _from_pandas(name, values.dt.to_timestamp())
    if values.dtype.name.startswith(("interval", "Sparse")):
        return from_objects(name, values.tolist())
    import pyarrow as pa

    return _series(name, pa.array(values))


def _from_arrow(name: str, values: Any) -> pl.Series:
    import pyarrow as pa

    zone = getattr(values.type, "tz", None) or ""
    if fixed := FIXED_OFFSET.fullmatch(zone):
        sign = fixed[1]
        hours, minutes = int(fixed[2]), int(fixed[3] or 0)
        shift = timedelta(hours=hours, minutes=minutes) * int(f"{sign}1")
        instants = pl.Series(name, values.cast(pa.timestamp(values.type.unit)))
        if not minutes and -12 * 3600 <= shift.total_seconds() <= 14 * 3600:
            return instants.dt.convert_time_zone(f"Etc/GMT{-int(f'{sign}{hours}'):+}")
        return (instants + shift).dt.to_string() + f"{sign}{hours:02}:{minutes:02}"
    column = pl.Series(name, values)
    return _category(column) if pa.types.is_dictionary(values.type) else column


def _category(column: pl.Series) -> pl.Series:
    return column if column.dtype == pl.Categorical else as_text(column).cast(pl.Categorical)


def _from_numpy(name: str, values: np.ndarray[Any, Any]) -> pl.Series:
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(
            f"Column {name!r} has the shape {values.shape}. Give one value in each row."
        )
    if isinstance(values, np.ma.MaskedArray):
        hidden = np.flatnonzero(np.ma.getmaskarray(values))
        return _from_numpy(name, values.data.copy()).scatter(hidden, None)
    kind = values.dtype.kind
    if kind in "OST":
        return from_objects(name, values.tolist())
    if kind not in "biufmMU":
        raise TypeError(f"its type is {values.dtype}")
    if kind in "mM" and np.datetime_data(values.dtype)[0] not in ("ms", "us", "ns"):
        values = values.astype(f"{kind}8[us]")
    if kind == "f":
        values = values.astype(np.float32 if values.itemsize == 4 else np.float64, copy=False)
    return pl.Series(name, values.astype(values.dtype.newbyteorder("="), copy=False))
