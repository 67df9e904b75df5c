"""Trimming a topic that several feeds may read."""

from collections import defaultdict

from recservice.graphs.realtime.segment import Positions
from recservice.log.base import Log


class Trimmer:
    """Any thread may call it."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._needed: defaultdict[str, dict[str, Positions]] = defaultdict(dict)

    def claim(self, topic: str, subject: str) -> None:
        """Nothing goes until this reader has released it."""
        self._needed[topic].setdefault(subject, {})

    def release(self, topic: str, subject: str, before: Positions) -> None:
        self._needed[topic][subject] = before
        needs = list(self._needed[topic].values())
        self._log.trim(topic, {p: min(need.get(p, 0) for need in needs) for p in before})
