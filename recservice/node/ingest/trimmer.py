"""Trimming a topic that several ingesters may read, only as far as all of them allow."""

from collections import defaultdict

from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Log


class Trimmer:
    """Any thread may call it."""

    def __init__(self, log: Log | None) -> None:
        """Without a log, it trims nothing."""
        self._log = log
        self._needed: defaultdict[str, dict[str, Positions]] = defaultdict(dict)

    def claim(self, topic: str, subject: str) -> None:
        """Register a reader. Nothing of the topic is deleted until that reader calls `release`."""
        self._needed[topic].setdefault(subject, {})

    def release(self, topic: str, subject: str, before: Positions) -> None:
        """Record that a reader needs no record before these offsets, and trim what none needs."""
        self._needed[topic][subject] = before
        needs = list(self._needed[topic].values())
        if self._log and all(needs):
            self._log.trim(topic, {p: min(need.get(p, 0) for need in needs) for p in before})
