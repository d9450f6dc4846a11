"""Guessing which of the arms' labels is the control."""

import os
from collections.abc import Sequence
from contextlib import suppress
from string import ascii_lowercase

import numpy as np

from dml4ssi.decision.drafting.lines import Guess, Keys, Offer, Question, Section
from dml4ssi.decision.drafting.profiles import FEW_LABELS, Profile
from dml4ssi.decision.drafting.vocabulary import Hint, says
from dml4ssi.errors import InputError
from dml4ssi.read.parse import columns
from dml4ssi.read.table import Table

STRAY_SHARE = 0.002  # of the rows: a label that is rarer is a slip, and no arm


def control_section(table: Table, arm: Profile) -> Section:
    """The keys `control` and `treated`, unless a run recognises the labels by itself."""
    with suppress(InputError):
        columns.arms(table, arm.name, None, None)
        if not arm.hints(Hint.CONTROL):  # in "is_holdout", 1 is the control
            return Section()
    if (control := control_of(arm)) is not None:
        return Section(_keys(arm, control))
    choices = [
        Offer(f"{label!r} is the control", _keys(arm, Guess(label)))
        for label in arm_labels(arm)[:FEW_LABELS]
    ]
    ask = f"which label of {arm.name!r} is the control? Uncomment one."
    return Section(questions=[Question("the control", ask, choices)])


def control_of(arm: Profile) -> Guess | None:
    labels = arm_labels(arm)
    if arm.hints(Hint.CONTROL) and arm.numbers is not None:
        return None
    for hint in (Hint.CONTROL, Hint.AS_BEFORE):
        if len(named := [label for label in labels if says(label, hint)]) == 1:
            return Guess(named[0], "its name")
    if len(untreated := [label for label in labels if not says(label, Hint.TREATED)]) == 1:
        return Guess(untreated[0], "the others are named as treated")
    endings = _endings(labels)
    if "0" in endings:
        return Guess(labels[endings.index("0")], "it is zero")
    # Of 1 and 2, either is often the control.
    is_numbered = len(labels) > 2 and endings == [str(n + 1) for n in range(len(labels))]
    if is_numbered or is_lettered(labels):
        return Guess(labels[0], "it is the first in order")
    return None


def arm_labels(arm: Profile) -> list[str]:
    """In order, without strays, and with one spelling of each."""
    counts = np.bincount(arm.codes)[1:]
    spellings: dict[str, str] = {}
    for label, count in zip(arm.levels, counts, strict=True):
        if arm.distinct == 2 or count >= STRAY_SHARE * counts.sum():
            spellings.setdefault(label.casefold(), label)
    return [*spellings.values()] if len(spellings) > 1 else arm.levels


def is_lettered(labels: Sequence[str]) -> bool:
    """Whether they are A, B and so on, after what they all begin with."""
    return _endings(labels) == [*ascii_lowercase[: len(labels)]]


def _endings(labels: Sequence[str]) -> list[str]:
    shared = os.path.commonprefix(labels).rstrip("0123456789.")  # noqa: RUF071
    return [label.removeprefix(shared).casefold() for label in labels]


def _keys(arm: Profile, control: Guess) -> Keys:
    treated = [label for label in arm_labels(arm) if label != control.value]
    if arm.distinct == 2 and not control.why:
        return {"control": control}  # one line to uncomment
    return {"treated": Guess(treated if len(treated) > 1 else treated[0]), "control": control}
