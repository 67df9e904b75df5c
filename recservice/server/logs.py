"""A server's logging to stderr, as text or as JSON."""

import json
import logging

from recservice.quoting import printable
from recservice.times import format_time


class _JsonFormatter(logging.Formatter):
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


class _TextFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        """Escape control characters, so a quoted record cannot forge lines or terminal codes."""
        return printable(super().formatMessage(record))


def log_to_stderr(log_format: str) -> None:
    handler = logging.StreamHandler()
    is_json = log_format == "json"
    handler.setFormatter(
        _JsonFormatter() if is_json else _TextFormatter("%(asctime)s %(levelname)s %(message)s")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("recservice").setLevel(logging.INFO)
    # Any caller could fill the log with uvicorn's warnings, by sending malformed requests.
    logging.getLogger("uvicorn").setLevel(logging.ERROR)
    logging.captureWarnings(True)
