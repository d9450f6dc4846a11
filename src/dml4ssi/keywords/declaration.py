"""What is declared of a keyword, and of the set of keywords that a function takes."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, ForwardRef, get_args


class Form(Enum):
    """How a value is written on the command line and in an experiment file."""

    COLUMN = auto()
    COLUMNS = auto()
    MOMENT = auto()  # a column, or a date's and a time of day's
    INSTANT = auto()  # a date or a time, or a number where the log's times are numbers
    TEXT = auto()
    TEXTS = auto()
    LABEL = auto()  # of an arm: text, a number or a truth value
    LABELS = auto()
    NUMBER = auto()
    WHOLE = auto()
    NUMBERS = auto()
    NUMBERS_OR_COLUMNS = auto()
    LENGTH = auto()  # in rows or in clock time
    LENGTHS = auto()
    RESTRICTION = auto()  # one length or word, where `plan` takes several
    SWITCH = auto()  # off unless given
    ON_OFF = auto()  # its flag has an opposite, as in --no-history
    PATH = auto()
    FILTER = auto()  # column=value, or in a file a table of those
    MAP = auto()  # a path, all or none; a file may also write the map out
    REACH = auto()  # a number, or text with a unit
    DESIGN = auto()  # its arguments are flags and keys of their own
    OBJECT = auto()  # only Python can give it

    @property
    def names_columns(self) -> bool:
        return self in (Form.COLUMN, Form.COLUMNS, Form.MOMENT, Form.NUMBERS_OR_COLUMNS)


class Topic(Enum):
    """Help lists keywords by topic, in this order."""

    MAIN = "Most used"
    COLUMNS = "Further columns"
    METRIC = "Metric"
    TABLES = "Further tables"
    DESIGN = "Design"
    METHOD = "Method"
    FILES = "Reading files"


@dataclass(frozen=True)
class Keyword:
    """The metadata of a key of a TypedDict, whose own annotation gives the last two fields."""

    form: Form
    topic: Topic
    help: str
    default: Any = None
    check: Callable[[str, Any], None] | None = None  # of its name and a value that was given
    annotation: Any = Any
    required: bool = False

    @property
    def description(self) -> str:
        stated = self.default is not None and self.default is not False
        return f"{self.help} Default: {self.default}." if stated else self.help


def declared(typed_dict: type) -> dict[str, Keyword]:
    """The keywords that a TypedDict declares: those that are required first, and then by topic."""
    keywords, required_names = {}, vars(typed_dict)["__required_keys__"]
    for name, annotated in typed_dict.__annotations__.items():
        required = name in required_names
        annotation, keyword = get_args(get_args(annotated)[0] if required else annotated)
        if isinstance(annotation, ForwardRef):
            annotation = annotation.__forward_arg__
        keywords[name] = replace(keyword, annotation=annotation, required=required)
    return in_order(keywords)


def in_order(keywords: Mapping[str, Keyword]) -> dict[str, Keyword]:
    def place(name: str) -> tuple[bool, int]:
        return not keywords[name].required, list(Topic).index(keywords[name].topic)

    return {name: keywords[name] for name in sorted(keywords, key=place)}


@dataclass(frozen=True)
class Interface:
    """The keywords of one public function."""

    typed_dict: type
    refused: Mapping[str, str] = field(default_factory=dict)  # shared ones, each with the reason
    ignored: Collection[str] = ()  # shared ones that change nothing here, and were never refused
    design_flags: Mapping[str, Keyword] = field(default_factory=dict)  # that stand for `design`

    @cached_property
    def declarations(self) -> dict[str, Keyword]:
        return declared(self.typed_dict)

    @cached_property
    def keywords(self) -> dict[str, Keyword]:
        """Those that apply, which its signature shows."""
        hidden = {*self.refused, *self.ignored}
        return {name: keyword for name, keyword in self.declarations.items() if name not in hidden}

    @cached_property
    def flags(self) -> dict[str, Keyword]:
        """Those that can be written as text, as flags or as keys of an experiment file."""
        written = {
            name: keyword
            for name, keyword in self.keywords.items()
            if keyword.form not in (Form.DESIGN, Form.OBJECT)
        }
        return in_order({**written, **self.design_flags})

    def with_defaults(self, given: Mapping[str, Any]) -> Any:
        """The TypedDict, with every key."""
        return {
            name: given.get(name, keyword.default) for name, keyword in self.declarations.items()
        }
