"""Stand-ins for the modules that released pickles name, and that have since moved."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "effects.randomization": "effects.switchback.randomization",
    "study": "simulate",
    "study.chains": "simulate.chains",
    "study.planning": "planning.power",
    "study.processes": "simulate.processes",
    "study.worlds": "simulate.worlds",
}


def _find(home: str, name: str) -> Any:
    if name.startswith("__"):  # tools that scan every module must not set off an import
        raise AttributeError(name)
    return getattr(import_module(f"dml4ssi.{home}"), name)


for _old, _home in MOVED.items():
    _module = sys.modules[f"dml4ssi.{_old}"] = ModuleType(f"dml4ssi.{_old}")
    vars(_module)["__getattr__"] = partial(_find, _home)
