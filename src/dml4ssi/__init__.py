"""Treatment effects with honest intervals when units affect each other through a shared state.

An independent implementation of Hays and Raghavan, "Double Machine Learning for Causal Inference
under Shared-State Interference" (2025). Names load on first use, so importing this is quick.

| your experiment                                  | call               |
|--------------------------------------------------|--------------------|
| an A/B test, for the effect on one unit          | direct_effect      |
| an A/B test, for the effect of a launch          | long_run_effect    |
| a switchback                                     | global_effect      |
| any of these, with guardrails, for a verdict     | run_experiment     |
| an A/B test or a switchback that has not run yet | plan, and schedule |
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dml4ssi import _moved as _moved
from dml4ssi._version import __version__
from dml4ssi.effects import EFFECTS as _EFFECTS
from dml4ssi.errors import CheckWarning, InputError
from dml4ssi.memory import save_addresses as _save_addresses
from dml4ssi.remarks import Remark

if TYPE_CHECKING:
    from dml4ssi.decision.scorecard import Scorecard as Scorecard
    from dml4ssi.decision.scorecard import run_experiment as run_experiment
    from dml4ssi.design.switchback import Alternating as Alternating
    from dml4ssi.design.switchback import Switchback as Switchback
    from dml4ssi.effects import *  # noqa: F403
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

_save_addresses()

_NAMES = {
    "decision.scorecard": "Scorecard run_experiment",
    "design.switchback": "Alternating Switchback",
    "effects.switchback.randomization": "RandomizationTest randomization_test",
    "inference.result": "Check Estimate Result Results",
    "planning.power": "Plan plan",
    "planning.schedules": "schedule",
    "simulate.reproduce": "reproduce",
    "simulate.runner": "run_study",
    "simulate.worlds": "World world",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}
_HOMES |= {effect.function: effect.module for effect in _EFFECTS.values()}
__all__ = ["CheckWarning", "InputError", "Remark", "__version__"]
__all__ += sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dml4ssi' has no attribute {name!r}")
    return getattr(import_module(f"dml4ssi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
