"""Quoting untrusted text in messages: shortened, and with control characters escaped.

Otherwise the text could flood the terminal, or send it escape sequences.
"""

from collections.abc import Sequence

_MAX_CHARACTERS = 60
_MAX_CELLS = 12


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def shorten(text: str) -> str:
    return printable(text[:_MAX_CHARACTERS]) + ("..." if len(text) > _MAX_CHARACTERS else "")


def quote(value: object) -> str:
    return f'"{shorten(str(value))}"'


def quote_all(cells: Sequence[str]) -> str:
    return ", ".join(map(quote, cells[:_MAX_CELLS])) + (", ..." if len(cells) > _MAX_CELLS else "")
