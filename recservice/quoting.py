"""Showing people's text in a message, where it must not flood or command the terminal."""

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
