"""What a draft holds: keys that are set, keys that are offered, and questions that are open."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple


class Guess(NamedTuple):
    value: object
    why: str = ""  # none for what the user stated, or for what follows from another line


Keys = dict[str, Guess]


class Offer(NamedTuple):
    """Lines in comments, which work once they are all uncommented."""

    why: str
    keys: Keys


class Question(NamedTuple):
    """Something that the tables do not show. A run is refused until one choice is taken."""

    subject: str
    ask: str
    choices: Sequence[Offer]


@dataclass
class Section:
    """The top of the file, or a metric's table."""

    keys: Keys = field(default_factory=dict)
    questions: list[Question] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __or__(self, other: "Section") -> "Section":
        return Section(
            self.keys | other.keys,
            self.questions + other.questions,
            self.offers + other.offers,
            self.notes + other.notes,
        )

    def value(self, key: str) -> object:
        return self.keys[key].value if key in self.keys else None


class Metric(NamedTuple):
    name: str
    why: str
    section: Section  # without its role


class Metrics(NamedTuple):
    goals: Sequence[Metric]
    others: Sequence[Metric]  # offered as guardrails, or as the goal if there is none


class Draft(NamedTuple):
    top: Section
    metrics: Metrics

    @property
    def open_subjects(self) -> list[str]:
        sections = [self.top, *(goal.section for goal in self.metrics.goals)]
        subjects = [question.subject for section in sections for question in section.questions]
        return [*dict.fromkeys(subjects if self.metrics.goals else [*subjects, "the goal"])]


def one_of(
    subject: str, ask: str, readings: Sequence[tuple[str, Section]], always: str = "effect"
) -> Section:
    """What all the readings share, and one question whose choices hold the rest of each.

    The key `always` is in each choice, even if there is only one. A reading that has
    questions of its own gives a choice for each way to answer those.
    """
    sections = [section for _, section in readings]
    agreed = {
        key: guess
        for key, guess in sections[0].keys.items()
        if key != always and all(section.value(key) == guess.value for section in sections)
    }
    shared = [each for each in sections[0].questions if all(each in s.questions for s in sections)]
    choices = []
    for why, section in readings:
        own = {key: guess for key, guess in section.keys.items() if key not in agreed}
        further = [each.choices for each in section.questions if each not in shared]
        for answers in product(*further):
            keys = own | {key: guess for answer in answers for key, guess in answer.keys.items()}
            choices.append(Offer("; ".join([why, *(answer.why for answer in answers)]), keys))
    offers = [offer for offer in sections[0].offers if all(offer in s.offers for s in sections)]
    notes = [note for note in sections[0].notes if all(note in s.notes for s in sections)]
    return Section(agreed, [Question(subject, ask, choices), *shared], offers, notes)
