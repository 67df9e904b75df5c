"""Tokens for SASL/OAUTHBEARER, from a function that the operator names."""

import pkgutil
import time

from recservice.errors import InvalidInputError
from recservice.log.kafka.diagnosis import Diagnosis

_RETRY_S = 3


class TokenSource:
    """The callback that librdkafka calls, on a thread of its own, before a token expires."""

    def __init__(self, provider: str, faults: Diagnosis) -> None:
        self._name, self._faults, self._token = provider, faults, "none"
        self._answer: tuple[object, ...] = ()
        self._renew_at = 0.0
        try:
            self._provide = pkgutil.resolve_name(provider)
        except (ImportError, AttributeError, ValueError) as error:
            raise InvalidInputError(
                f"kafka_token_provider: {provider!r} cannot be loaded: {error}. "
                "Write it as MODULE:FUNCTION, with the module on Python's path."
            ) from None
        if not callable(self._provide):
            raise InvalidInputError(f"kafka_token_provider: {provider} is not a function.")

    def __call__(self, config: str | None) -> tuple[object, ...]:
        """A token and its expiry. Never raises: librdkafka's Python client would not survive it."""
        if time.time() < self._renew_at:  # So a new client need not wait for the provider.
            return self._answer
        try:
            answer = self._provide(config or "")
        except Exception as error:
            return self._fail(f"raised {type(error).__name__}: {error}")
        match answer:
            case [str(token), int(expiry) | float(expiry), *rest] if token and expiry > time.time():
                self._token, self._faults.token_failure = token, ""
                self._answer, self._renew_at = (
                    (token, float(expiry), *rest),
                    (time.time() + expiry) / 2,
                )
                return self._answer
        return self._fail("did not return a token and a future expiry, in seconds since 1970")

    def _fail(self, what: str) -> tuple[str, float]:
        """Note the failure, and return the last token, which may still be valid.

        The token gets a short lifetime, so that librdkafka asks again soon.
        """
        self._faults.token_failure = f"The kafka_token_provider {self._name} {what}."
        return self._token, time.time() + _RETRY_S
