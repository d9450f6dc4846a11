"""The paths in an experiment file, which start from its own folder."""

import glob
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dml4ssi.design.zones.reach import ALL, NONE
from dml4ssi.errors import InputError
from dml4ssi.keywords.declaration import Form
from dml4ssi.read.files import is_path


def with_paths_from(
    folder: Path, given: Mapping[str, Any], forms: Mapping[str, Form]
) -> dict[str, Any]:
    """The keys with their paths resolved, in the metrics' tables too."""
    resolved = {**given}
    for key in _path_keys(given, forms):
        resolved[key] = _resolve_paths(given[key], folder, key)
    if isinstance(given.get("denominator"), Mapping):
        resolved["denominator"] = with_paths_from(folder, given["denominator"], forms)
    if "metrics" in given:
        tables = given["metrics"].items()
        resolved["metrics"] = {name: with_paths_from(folder, keys, forms) for name, keys in tables}
    return resolved


def input_paths(given: Mapping[str, Any], forms: Mapping[str, Form]) -> Iterator[str]:
    for key in _path_keys(given, forms):
        if is_path(given[key]):
            paths = given[key] if isinstance(given[key], list) else [given[key]]
            yield from map(os.fspath, paths)
    for keys in (given.get("denominator"), *given.get("metrics", {}).values()):
        if isinstance(keys, Mapping):
            yield from input_paths(keys, forms)


def _path_keys(given: Mapping[str, Any], forms: Mapping[str, Form]) -> list[str]:
    """The keys that may hold paths. A map may instead be a word, or be written out."""
    return [
        key
        for key, form in forms.items()
        if key in given and (form is Form.PATH or (form is Form.MAP and _names_files(given[key])))
    ]


def _names_files(neighbors: object) -> bool:
    return is_path(neighbors) and neighbors not in (ALL, NONE)


def _resolve_paths(source: Any, folder: Path, key: str) -> Any:
    """A path or a pattern, or a list of them, from the file's folder. A table stays as it is."""
    if isinstance(source, list | tuple):
        return [_resolve_paths(item, folder, key) for item in source]
    if isinstance(source, int | float):
        raise InputError(f"{key} takes a path in quotes, not {source!r}.")
    if not is_path(source) or folder == Path():
        return source
    text = os.fspath(source)
    if text in ("", "-") or "://" in text:  # the reader has a use, or a refusal, for these
        return text
    text = os.path.expanduser(text)  # noqa: PTH111
    path = text.partition("::")[0]  # without the name of a table in it
    is_pattern = glob.escape(path) != path and not os.path.exists(folder / path)  # noqa: PTH110
    return str(Path(glob.escape(str(folder)) if is_pattern else folder, text))
