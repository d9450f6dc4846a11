"""Names from the user's log, made safe to show and measured for alignment."""

import unicodedata

# Controls, invisible formatting (which holds the bidi overrides), surrogates and line separators.
_HIDDEN_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
_JOINERS = "\u200c\u200d"  # invisible, but part of ordinary Persian, Indic and emoji spelling


def printable(text: str) -> str:
    """The text with control characters, ANSI escapes and bidi overrides shown escaped."""
    if text.isprintable():
        return text
    return "".join(escaped(char) if _is_hidden(char) else char for char in text)


def escaped(char: str) -> str:
    """One character as Python would write it in ASCII."""
    return char.encode("unicode_escape").decode("ascii")


def shortened(text: str, limit: int) -> str:
    """At most `limit` characters. The middle goes, since long names often differ at the end."""
    if len(text) <= limit:
        return text
    tail = (limit - 3) // 3
    return f"{text[: limit - 3 - tail]}...{text[len(text) - tail :]}"


def display_width(text: str) -> int:
    """How many terminal cells the text fills."""
    visible = (char for char in text if unicodedata.category(char) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(char) in "WF" else 1 for char in visible)


def _is_hidden(char: str) -> bool:
    return unicodedata.category(char) in _HIDDEN_CATEGORIES and char not in _JOINERS
