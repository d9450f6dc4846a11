"""Limits on the size of a log. They lie well above real use, and are checked early."""

import os
from pathlib import Path

from dml4ssi.errors import InputError

MAX_COLUMNS = 2000
MAX_CATEGORIES = 10_000
MAX_SEGMENTS = 200

# A value as it was read, and again as a number.
BYTES_PER_TYPED_VALUE = 16
BYTES_PER_TEXT_VALUE = 24


def require_columns(count: int) -> None:
    """Refuse a call that uses more columns than the limit."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{count:,} columns are used, and the limit is {MAX_COLUMNS:,}. Use fewer."
        )


def require_memory(needed: float) -> None:
    """Refuse to read columns that need more bytes than the machine has free."""
    free = available_memory()
    if free is not None and needed > free:
        raise InputError(
            f"The columns used need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} "
            "GB is available. Use fewer columns, or split the log into files and pass cluster= "
            "(--cluster), which reads them one by one."
        )


def available_memory() -> int | None:
    """Bytes that this process may still use, or None where the system does not say."""
    bounds = [
        _read_number("/proc/meminfo", after="MemAvailable:", unit=1024),
        _read_number("/sys/fs/cgroup/memory.max"),
        _read_number("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
        _physical_memory(),
    ]
    return min((bound for bound in bounds if bound), default=None)


def _read_number(path: str, after: str = "", unit: int = 1) -> int | None:
    try:
        words = Path(path).read_text(encoding="ascii").split()
        return int(words[words.index(after) + 1 if after else 0]) * unit
    except (OSError, ValueError, IndexError):
        return None


def _physical_memory() -> int | None:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return None
