"""From `schema_registry` and `schema_registry_settings` to the configuration of the client.

No error here quotes a URL or a value, since either may hold a password.
"""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import SplitResult, unquote, urlsplit

from recservice.errors import InvalidInputError

_LOGIN = "basic.auth.user.info"
# By default the client waits for ever, and retries. Here the ingesters retry instead, and show the
# reason meanwhile.
_DEFAULTS: dict[str, Any] = {"timeout": 3, "max.retries": 0}
_NUMBERS = (
    "cache.capacity",
    "cache.latest.ttl.sec",
    "max.retries",
    "retries.max.wait.ms",
    "retries.wait.ms",
    "timeout",
)


def client_configuration(urls: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The client's configuration. Its `url` has no login, so messages and logs may show it."""
    if "url" in settings:
        raise InvalidInputError("schema_registry_settings: set the URL as schema_registry instead.")
    configuration = _DEFAULTS | {key: _typed(key, value) for key, value in settings.items()}
    if "proxy" in configuration:
        _split(configuration["proxy"], "schema_registry_settings: proxy")
    if "ssl.certificate.location" in configuration:
        configuration.setdefault("ssl.key.password", "")  # Or OpenSSL would ask on the terminal.
    bare_urls = []
    for url in re.split(r",\s*(?=https?://)", urls.strip()):
        parts = _split(url, "schema_registry")
        login, _, host = parts.netloc.rpartition("@")
        if login and configuration.setdefault(_LOGIN, unquote(login)) != unquote(login):
            raise InvalidInputError(
                f"schema_registry: there are two different logins. Give one, in the URL or as "
                f"{_LOGIN}."
            )
        bare_urls.append(parts._replace(netloc=host).geturl())
    return configuration | {"url": ",".join(bare_urls)}


def _typed(key: str, value: Any) -> Any:
    """The value as the type that the client expects for the key.

    An environment variable is always text, and a password in a settings file may look like a
    number.
    """
    if key == "ssl.ca.location" and value is False:  # The client's way to check no certificate.
        return value
    if key not in _NUMBERS:
        return str(value)
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", str(value)):
        raise InvalidInputError(f"schema_registry_settings: {key} must be a number, 0 or more.")
    if key == "timeout" and not float(value):
        raise InvalidInputError("schema_registry_settings: timeout must be more than 0 seconds.")
    return float(value)


def _split(url: str, setting: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        is_http = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        # A `/`, `?` or `#` in a password ends the host early, and the rest would pass for a path.
        if is_http and not (parts.query or parts.fragment or "@" in parts.path):
            return parts
    except ValueError:
        pass
    raise InvalidInputError(
        f"{setting} must be a URL such as https://registry:8081. "
        "If it has a password, percent-encode the punctuation in that password."
    )
