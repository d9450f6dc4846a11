"""Which column plays which part."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dml4ssi.errors import InputError

Several = str | Sequence[str]
Names = str | Iterable[str] | None


def names(option: str, given: Names) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    if given is None:
        return ()
    listed = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else (*given,)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{option} takes names as text, not {given!r}.")
    return listed


@dataclass(frozen=True)
class Roles:
    """Column names by role. A column has one role, though any may also serve as the segment."""

    outcomes: tuple[str, ...] = ()
    treatment: str | None = None
    state: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    time: str | None = None
    market: str | None = None
    segment: str | None = None
    propensities: tuple[str, ...] = ()
    block: str | None = None
    end: str | None = None
    exogenous: tuple[str, ...] = ()
    unit: str | None = None
    weights: str | None = None
    treated: object = None
    control: object = None

    def __post_init__(self) -> None:
        seen: dict[str, str] = {}
        for role, name in self._assigned():
            if not isinstance(name, str):
                raise InputError(f"{role} takes one column name, not {name!r}.")
            earlier = seen.get(name)
            if earlier and not self._may_share(earlier, role):
                raise InputError(
                    f"Column {name!r} is used in two roles: as {earlier} and as {role}. "
                    "Give each column one role."
                )
            seen[name] = role
        if self.end is not None and self.time is None:
            raise InputError("end (--end) needs time (--time) to say when each row started.")
        if self.end is not None and self.weights is not None:
            raise InputError("end (--end) needs a row for each job. Give it or weights, not both.")

    @staticmethod
    def _may_share(first: str, second: str) -> bool:
        if second == "segment":
            return first in ("covariate", "market", "state", "exogenous")
        return (first, second) in (("time", "block column"), ("market", "unit"))

    def _assigned(self) -> list[tuple[str, str]]:
        roles = {
            "outcome": self.outcomes,
            "treatment": (self.treatment,),
            "state": self.state,
            "covariate": self.covariates,
            "exogenous": self.exogenous,
            "time": (self.time,),
            "end": (self.end,),
            "market": (self.market,),
            "unit": (self.unit,),
            "weights": (self.weights,),
            "propensity": self.propensities,
            "block column": (self.block,),
            "segment": (self.segment,),
        }
        return [(role, name) for role, given in roles.items() for name in given if name is not None]

    @property
    def features(self) -> tuple[str, ...]:
        return self.state + self.covariates + self.exogenous

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for _, name in self._assigned()))
