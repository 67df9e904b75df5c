"""Showing the alarms that decoding has raised as problems, for as long as each affects answers."""

from collections.abc import Iterable

from recservice.formats.decoding import Alarm
from recservice.node.problems import Problems


class Alarms:
    """Keeps the latest alarm of each kind. Only the ingester's reading thread may use it."""

    def __init__(self, subject: str, problems: Problems) -> None:
        self._subject, self._problems = subject, problems
        self._latest: dict[str, Alarm] = {}

    def add(self, alarms: Iterable[Alarm]) -> None:
        for alarm in alarms:
            if alarm.time_ms >= self._latest.get(alarm.kind, alarm).time_ms:
                self._latest[alarm.kind] = alarm

    def show(self, since_ms: int) -> None:
        """Report the alarms from this moment on, and clear earlier ones, which no longer matter."""
        for kind, alarm in self._latest.items():
            subject = f"{kind} in {self._subject}"
            self._problems.report_if(alarm.time_ms >= since_ms, subject, alarm.message)
