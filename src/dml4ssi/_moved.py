"""Stand-ins for the modules that released pickles name, and that have since moved."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {  # each old module's new one, and the names that pickles hold
    "effects.randomization": ("effects.switchback.randomization", "RandomizationTest"),
    "study": ("simulate", ""),
    "study.chains": ("simulate.chains", "Chain"),
    "study.planning": ("planning.power", "Plan Candidate"),
    "study.processes": ("simulate.processes", "Marketplace paper_direct paper_switchback"),
    "study.worlds": ("simulate.worlds", "World"),
}


def _find(home: str, known: str, name: str) -> Any:
    if name not in known.split():  # pickle itself asks every module for names that have no home
        raise AttributeError(name)
    return getattr(import_module(f"dml4ssi.{home}"), name)


for _old, _new in MOVED.items():
    _module = sys.modules[f"dml4ssi.{_old}"] = ModuleType(f"dml4ssi.{_old}")
    vars(_module)["__getattr__"] = partial(_find, *_new)
