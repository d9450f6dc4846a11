"""Treatment effects with honest intervals when units affect each other through a shared state.

An independent implementation of Hays and Raghavan, "Double Machine Learning for Causal Inference
under Shared-State Interference" (2025). Names load on first use, so importing this is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dml4ssi import _moved as _moved
from dml4ssi._version import __version__
from dml4ssi.errors import InputError

if TYPE_CHECKING:
    from dml4ssi.design.switchback import Alternating as Alternating
    from dml4ssi.design.switchback import Switchback as Switchback
    from dml4ssi.effects.custom import score_effect as score_effect
    from dml4ssi.effects.direct import direct_effect as direct_effect
    from dml4ssi.effects.long_run.effect import long_run_effect as long_run_effect
    from dml4ssi.effects.switchback.effect import global_effect as global_effect
    from dml4ssi.effects.switchback.randomization import RandomizationTest as RandomizationTest
    from dml4ssi.effects.switchback.randomization import randomization_test as randomization_test
    from dml4ssi.inference.result import Check as Check
    from dml4ssi.inference.result import Estimate as Estimate
    from dml4ssi.inference.result import Result as Result
    from dml4ssi.inference.result import Results as Results
    from dml4ssi.planning.power import Plan as Plan
    from dml4ssi.planning.power import plan as plan
    from dml4ssi.planning.schedules import schedule as schedule
    from dml4ssi.simulate.reproduce import reproduce as reproduce
    from dml4ssi.simulate.runner import run_study as run_study
    from dml4ssi.simulate.worlds import World as World
    from dml4ssi.simulate.worlds import world as world

_HOMES = {
    "Alternating": "design.switchback",
    "Check": "inference.result",
    "Estimate": "inference.result",
    "Plan": "planning.power",
    "RandomizationTest": "effects.switchback.randomization",
    "Result": "inference.result",
    "Results": "inference.result",
    "Switchback": "design.switchback",
    "World": "simulate.worlds",
    "direct_effect": "effects.direct",
    "global_effect": "effects.switchback.effect",
    "long_run_effect": "effects.long_run.effect",
    "plan": "planning.power",
    "randomization_test": "effects.switchback.randomization",
    "reproduce": "simulate.reproduce",
    "run_study": "simulate.runner",
    "schedule": "planning.schedules",
    "score_effect": "effects.custom",
    "world": "simulate.worlds",
}
__all__ = ["InputError", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dml4ssi' has no attribute {name!r}")
    return getattr(import_module(f"dml4ssi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
