"""A server's log: a line for each entry, as text or as JSON."""

import json
import logging

from recservice.quoting import printable
from recservice.times import format_time


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {
            "time": format_time(int(record.created * 1000)),
            "level": record.levelname.lower(),
            "logger": record.name,
            "thread": record.threadName,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        return json.dumps(fields)


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        """A message may quote a bad record, which must not forge a line or command a terminal."""
        return printable(super().formatMessage(record))


def log_to_stderr(log_format: str) -> None:
    handler = logging.StreamHandler()
    is_json = log_format == "json"
    handler.setFormatter(_Json() if is_json else _Text("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("recservice").setLevel(logging.INFO)
    logging.getLogger("uvicorn").setLevel(logging.ERROR)  # Anyone can make it warn.
    logging.captureWarnings(True)
