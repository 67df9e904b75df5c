"""Facts about the public surface, and when a later surface still honours one."""

from collections.abc import Iterable
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Self, Union, get_args, get_origin

_OR = " | "


class Fact(NamedTuple):
    """One line of the listing, such as `command build --keep: default 3`."""

    subject: str
    verb: str
    value: str = ""

    def __str__(self) -> str:
        return f"{self.subject}: {self.verb} {self.value}".rstrip()

    @classmethod
    def parse(cls, line: str) -> Self:
        subject, _, said = line.partition(": ")
        verb, _, value = said.partition(" ")
        return cls(subject, verb, value)

    def honours(self, old: Fact) -> bool:
        """Of the same subject and verb. A later release may take more, and need less."""
        if self.verb == "takes":
            return _choices(self.value) >= _choices(old.value)
        if self.verb == "needs":
            return _choices(self.value) - {"nothing"} <= _choices(old.value)
        if self.verb == "ranges":
            (low, high), (old_low, old_high) = _ends(self.value), _ends(old.value)
            return low <= old_low and high >= old_high
        return self.value == old.value


def broken(recorded: Iterable[Fact], current: Iterable[Fact]) -> list[Fact]:
    now: dict[tuple[str, str], list[Fact]] = {}
    for fact in current:
        now.setdefault(fact[:2], []).append(fact)
    return [old for old in recorded if not any(new.honours(old) for new in now.get(old[:2], []))]


def _choices(value: str) -> set[str]:
    return set(value.split(_OR))


def _ends(value: str) -> list[float]:
    return [float(end) for end in value.split(" to ")]


def takes(subject: str, choices: Iterable[str]) -> Fact:
    return Fact(subject, "takes", _OR.join(sorted(choices)))


def needs(subject: str, names: Iterable[str]) -> Fact:
    """All that is required, in one line, so that one more requirement breaks it."""
    return Fact(subject, "needs", _OR.join(sorted(names)) or "nothing")


def ranges(subject: str, low: float | None, high: float | None) -> Fact:
    ends = "-inf" if low is None else low, "inf" if high is None else high
    return Fact(subject, "ranges", "{} to {}".format(*ends))


def members(hint: Any) -> list[Any]:
    """The alternatives of a type, without their annotations."""
    if get_origin(hint) is Annotated:
        return members(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [member for each in get_args(hint) for member in members(each)]
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [hint]


def spellings(hint: Any) -> list[str]:
    """The same in every version of Python, and wherever a class is defined."""
    return sorted(map(_spelling, members(hint)))


def _spelling(hint: Any) -> str:
    if origin := get_origin(hint):
        inner = ", ".join("/".join(spellings(each)) for each in get_args(hint))
        return f"{origin.__name__}[{inner}]"
    if hint is NoneType:
        return "None"
    return "Self" if hint is Self else getattr(hint, "__name__", repr(hint))
