"""Why Kafka does not answer.

A call to librdkafka only times out. The cause, such as a wrong password or a quota, arrives through
a callback. This module remembers those causes, so that an error can quote the one that applies.
"""

import re
import time
from typing import Any, NamedTuple

from confluent_kafka import KafkaError

from recservice.errors import UnavailableError

# librdkafka repeats a lasting error every 30 s. One that is not repeated has ended.
_REMEMBER_S = 75
_REMEMBER_THROTTLE_S = 30
_ADDRESS = re.compile(r"(?:\w+://)?(\S+:\d+)[/:]")
_HANG_UP = re.compile(
    "disconnected|invalid response size|ssl handshake|send failed|receive failed", re.IGNORECASE
)


class _Fault(NamedTuple):
    noted_at: float
    text: str


class Diagnosis:
    """The latest connection error of each broker, and any throttling. Any thread may call it."""

    def __init__(self, servers: str, protocol: str) -> None:
        self._servers, self._protocol = servers, protocol.upper()
        self._by_broker: dict[str, _Fault] = {}
        self._throttle: _Fault | None = None
        self._has_had_answers = False
        self.token_failure = ""
        """Why the token provider gives no token, for as long as that lasts."""

    def note_error(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # That error only sums up the others.
            self._note(error.str())

    def log(self, _level: int, _format: str, facility: str, _client: str, text: str) -> None:
        """Acts as a client's logger: when a broker closes a connection, librdkafka only logs it."""
        if facility == "FAIL":
            self._note(re.sub(r"^\[thrd:.*?\]: ", "", text))

    def _note(self, text: str) -> None:
        address = _ADDRESS.match(text)
        self._by_broker[address[1] if address else ""] = _Fault(time.monotonic(), text)

    def note_throttle(self, event: Any) -> None:
        if event.throttle_time:
            text = (
                f"A quota throttles this client: broker {event.broker_id} has held it back for "
                f"{event.throttle_time:.1f} s. Raise the quota, or send and read less."
            )
            self._throttle = _Fault(time.monotonic(), text)

    def forget(self, broker: str) -> None:
        """Forget the error of the broker at this address, which has answered."""
        self._by_broker.pop(broker, None)
        self._has_had_answers = True

    def throttling(self) -> str:
        """A sentence if a broker has lately enforced a quota, and otherwise empty."""
        fault = self._throttle
        is_recent = fault and time.monotonic() < fault.noted_at + _REMEMBER_THROTTLE_S
        return fault.text if fault and is_recent else ""

    def about(self, broker: str | None = None) -> str:
        """A sentence on the latest error with the broker at this address, or else with any."""
        if self.token_failure:
            return self.token_failure
        faults = [
            fault
            for address, fault in self._by_broker.copy().items()
            if broker in (None, address) and time.monotonic() < fault.noted_at + _REMEMBER_S
        ]
        if not faults:
            return ""
        text = max(faults).text
        return f"Last connection error: {text}.{self._hint(text)}"

    def _hint(self, text: str) -> str:
        if self._has_had_answers or not _HANG_UP.search(text) or "certificate" in text:
            return ""
        return (
            f" This client speaks {self._protocol}. If that port wants TLS or SASL, or does not, "
            'change "security.protocol" in kafka_settings.'
        )

    def error(self, topic: str, *sentences: str) -> UnavailableError:
        where = f"Kafka at {self._servers}" + f", topic {topic}" * bool(topic)
        return UnavailableError(f"{where}: {' '.join(filter(None, sentences))}")


def not_authorized(operation: str) -> str:
    return f"This client is not authorized for it. Grant its principal {operation} on the topic."
