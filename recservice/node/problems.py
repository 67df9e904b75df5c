"""A server's ongoing faults, which Status shows. Each is logged when it begins and when it ends."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

NOTICE_S = 3600
"""How long Status shows something that has happened and may have been intended."""

logger = logging.getLogger(__name__)


class Problems:
    """One message for each subject, such as "reading graph engagements". Any thread may call it."""

    def __init__(self, quiet: bool = False) -> None:
        """A `quiet` one logs nothing."""
        self._messages: dict[str, str] = {}
        self._expiries: dict[str, float] = {}
        self._is_quiet = quiet

    def report(self, subject: str, message: object) -> None:
        if subject not in self._messages and not self._is_quiet:
            logger.error("%s: %s", subject, message)
        self._messages[subject] = f"{subject}: {message}"

    def report_for(self, seconds: float, subject: str, message: object) -> None:
        """Report something that has happened and may have been intended, so it clears itself."""
        self._expiries[subject] = time.monotonic() + seconds
        self.report(subject, message)

    def report_if(self, condition: bool, subject: str, message: object) -> None:
        """Report the problem if the condition holds, and clear it otherwise."""
        if condition:
            self.report(subject, message)
        else:
            self.clear(subject)

    def clear(self, subject: str) -> None:
        if self._messages.pop(subject, None) and not self._is_quiet:
            logger.info("%s: no longer a problem", subject)

    @contextmanager
    def reporting(self, subject: str, *expected: type[Exception]) -> Iterator[None]:
        """Report an expected error instead of raising it, and clear it once the block succeeds."""
        try:
            yield
        except expected as error:
            self.report(subject, error)
        else:
            self.clear(subject)

    def get(self, subject: str) -> str:
        return self._messages.get(subject, "")

    def about(self, subject: str) -> list[str]:
        """The messages whose subject ends in this one, such as all those about one graph."""
        return [text for key, text in self._messages.copy().items() if key.endswith(f" {subject}")]

    def messages(self) -> list[str]:
        for subject, expiry in self._expiries.copy().items():
            if time.monotonic() > expiry:
                self._expiries.pop(subject, None)
                self.clear(subject)
        return list(self._messages.values())
