"""Showing the alarms that a feed's records have raised, for as long as each matters."""

from collections.abc import Iterable

from recservice.formats.decoding import Alarm
from recservice.node.problems import Problems


class Alarms:
    """For the feed's reading thread. It keeps the latest alarm of each kind."""

    def __init__(self, subject: str, problems: Problems) -> None:
        self._subject, self._problems = subject, problems
        self._latest: dict[str, Alarm] = {}

    def add(self, alarms: Iterable[Alarm]) -> None:
        for alarm in alarms:
            if alarm.time_ms >= self._latest.get(alarm.kind, alarm).time_ms:
                self._latest[alarm.kind] = alarm

    def show(self, since_ms: int) -> None:
        """What happened before this moment no longer affects answers."""
        for kind, alarm in self._latest.items():
            subject = f"{kind} in {self._subject}"
            self._problems.report_if(alarm.time_ms >= since_ms, subject, alarm.message)
