"""How far spillover goes, in steps or in distance, and the words for it."""

import math
import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dml4ssi.errors import InputError

ALL, NONE = "all", "none"
STEPS = "steps"
METRES = {"m": 1.0, "km": 1000.0, "mi": 1609.344, "ft": 0.3048}  # in each unit
UNIT_WORDS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("km", "kms", "kilometer", "kilometers", "kilometre", "kilometres"), "km"),
    **dict.fromkeys(("mi", "mile", "miles"), "mi"),
    **dict.fromkeys(("ft", "foot", "feet"), "ft"),
}
_UNITS = {**UNIT_WORDS, "step": STEPS, STEPS: STEPS, "": ""}
_AMOUNT = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf)\s*([a-z]*)")


@dataclass(frozen=True, order=True)
class Reach:
    """How far from a zone its treatment matters. Infinity is the zone's whole pool.

    `size` is in steps, or else in the unit of the map's coordinates, so that "500m" sorts below
    "3km". `name` is a distance as people write it.
    """

    size: float
    unit: Literal["steps", ""] = ""
    name: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        if self.size in (0, math.inf):  # these are the same in every unit
            object.__setattr__(self, "unit", "")
            object.__setattr__(self, "name", ALL if self.size else "0")

    def __str__(self) -> str:
        if self.unit == STEPS:
            return "1 step" if self.size == 1 else f"{self.size:.0f} steps"
        return self.name or written(self.size)


OWN_ZONE, WHOLE_POOL = Reach(0), Reach(math.inf)


def written(amount: float) -> str:
    """The shortest digits that read back as this number."""
    return np.format_float_positional(float(amount), trim="-")


def amount_and_unit(reach: object) -> tuple[float, str]:
    """The caller's `reach` as a number, and as STEPS, a key of METRES or no unit."""
    text = str(reach).strip().lower()
    if text == ALL:
        return math.inf, ""
    parts = _AMOUNT.fullmatch(text)
    if parts is None or parts[2] not in _UNITS:
        raise InputError(
            "reach (--reach) must be a number of steps, as in '2 steps'; a distance, as in '3km', "
            f"'500m' or '1.5mi'; 0; or 'all'. It is {reach!r:.60}."
        )
    return float(parts[1]), _UNITS[parts[2]]


def in_steps(amount: float) -> Reach:
    if not amount.is_integer():
        raise InputError(
            f"reach (--reach) counts steps from zone to zone, and {written(amount)} is not a whole "
            f"number. Give one, such as '{math.ceil(amount)} steps'."
        )
    return Reach(amount, "steps")


def in_distance(amount: float, unit: str, map_unit: str) -> Reach:
    """So many of `unit`, on a map whose coordinates are in `map_unit`."""
    size = float(f"{amount * METRES[unit] / METRES[map_unit]:.12g}")  # 300m is 0.3km exactly
    return Reach(size, name=written(amount) + unit)
