"""Any column as tidy text, and the words that stand for missing, true and false."""

import polars as pl

from dml4ssi.errors import InputError

MISSING = (
    *("", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "(null)", "none", "nil", "missing"),
    *("<na>", "\\n", "-", "--", "–", "—", ".", "?", "#n/a", "#na", "#null!", "#div/0!"),
    *("#value!", "#num!", "#ref!"),
)
# Spreadsheets write booleans in the language of their menus.
TRUE = ("true", "t", "yes", "y", "on", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
FALSE = ("false", "f", "no", "n", "off", "falsch", "faux", "falso", "onwaar")
CODE, LABEL = "stata code", "stata label"  # the fields of a column of labelled numbers
_PADDING = " \t\r\n\0\xa0\u2009\u200b\u202f\u3000\ufeff"


def as_text(column: pl.Series) -> pl.Series:
    """Trimmed text, null where empty. Whole numbers lose their decimals: 1.0 gives "1"."""
    dtype = column.dtype
    if dtype.is_nested() or dtype == pl.Object:
        raise InputError(
            f"Column {column.name!r} holds values of type {dtype}. Give one value in each row."
        )
    if dtype.is_integer() or dtype == pl.Boolean:
        return column.cast(pl.String)
    if dtype.is_float():
        real = column.fill_nan(None)
        whole = real.cast(pl.Int64, strict=False)
        return whole.cast(pl.String).zip_with(
            (whole == real).fill_null(False), real.cast(pl.String)
        )
    if dtype.is_decimal():
        return column.cast(pl.String).str.replace(r"(\.\d*[1-9])0+$|\.0+$", "${1}")
    if dtype == pl.Duration:
        return column.dt.to_string("iso")
    try:
        text = column.cast(pl.String).str.strip_chars(_PADDING)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"Column {column.name!r} is not text. Decode it first.") from error
    return text.replace("", None) if (text == "").any() else text


def is_labelled(column: pl.Series) -> bool:
    return column.dtype == pl.Struct and column.struct.fields == [CODE, LABEL]


def is_missing(text: pl.Series) -> pl.Series:
    """Where trimmed text is null or a usual spelling of a missing value."""
    return text.str.to_lowercase().is_in(MISSING).fill_null(True)


def as_labels(column: pl.Series) -> pl.Series:
    """Text in which one label has one spelling, whichever kind of file it came through."""
    text = as_text(column)
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return text
    written = text.unique().drop_nulls()
    tidy = (
        written.str.normalize("NFC")
        .str.replace(r"^'([=+\-@])", "${1}")
        .str.replace(r"^(-?[0-9]+)\.0$", "${1}")
    )
    if written.str.to_lowercase().is_in(("true", "false")).all():
        tidy = tidy.str.to_lowercase()
    changed = tidy != written
    return text.replace(written.filter(changed), tidy.filter(changed)) if changed.any() else text


def without_missing(labels: pl.Series, spared: tuple[str, ...] = ("none",)) -> pl.Series:
    """Null in place of the spellings of a missing value. "None" stays: it is often an answer."""
    seen = labels.unique().drop_nulls()
    absent = seen.filter(is_missing(seen) & ~seen.str.to_lowercase().is_in(spared))
    return labels.replace(absent, None) if len(absent) else labels
