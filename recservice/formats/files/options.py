"""The options for reading an input, and the report on what was read."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

Progress = Callable[[float], None]
"""Called with the fraction of the input that has been read, from 0 to 1."""

MAX_SHOWN = 5

_MAX_NOTES = 20


@dataclass(frozen=True)
class ReadOptions:
    """Each field is the command-line flag of that name. None means: infer it from the file."""

    columns: Sequence[str] | None = None
    header: bool | None = None
    delimiter: str | None = None
    encoding: str | None = None
    time_unit: str | None = None
    date_format: str | None = None
    skip_bad_rows: bool = False


@dataclass
class ReadReport:
    """What was read, skipped and inferred. The readers fill it in as they go."""

    files: int = 0
    rows: int = 0  # Good rows only.
    skipped: Counter[str] = field(default_factory=Counter)  # Bad rows, by `BadRow.cause`.
    first_skipped: list[str] = field(default_factory=list)  # Messages, with file and line.
    notes: list[str] = field(default_factory=list)  # What was inferred.

    def note(self, text: str) -> None:
        """Add a note, unless it is there already: the files of a folder often give the same one."""
        if text not in self.notes and len(self.notes) < _MAX_NOTES:
            self.notes.append(text)

    def warn(self, text: str) -> None:
        """Add a note that the reader must see, however many notes there are."""
        if text not in self.notes:
            self.notes.append(text)

    def add(self, later: ReadReport) -> None:
        """Merge in the report on the next piece of the input."""
        self.files += later.files
        self.rows += later.rows
        self.skipped.update(later.skipped)
        self.first_skipped = (self.first_skipped + later.first_skipped)[:MAX_SHOWN]
        for text in later.notes:
            self.note(text)


def no_progress(fraction: float) -> None:
    """The `Progress` of a caller that shows no progress."""
