"""Loading the settings. Flags win over RECSERVICE_* variables, which win over the TOML file."""

import inspect
import tomllib
from collections.abc import Collection, Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from recservice.errors import InvalidInputError, empty_variable
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.settings import FieldMapping
from recservice.settings.blends import BlendSettings, ExperimentSettings
from recservice.settings.schema import (
    CandidateSettings,
    CatalogSettings,
    CatalogTopicSettings,
    ContextSettings,
    EmbeddedLogSettings,
    ErasureSettings,
    GraphSettings,
    InFlightSettings,
    Settings,
)
from recservice.settings.security import SECRETS, NodeTlsSettings, TlsSettings, ZooKeeperTlsSettings

_PREFIX = "RECSERVICE_"
# These tables are passed on to client libraries, whose keys contain dots.
_CLIENT_TABLES = ("kafka_settings", "schema_registry_settings")
# An empty variable counts as unset. But without one of these settings a server would trust more
# callers, show more or keep data for longer, so a value that failed to arrive must be noticed.
_PROTECTIONS = (
    "admin_token",
    "node_token",
    "zookeeper_credentials",
    "zookeeper_sasl",
    "*tls",
    "*tls.*",
    "read_only",
    "contexts.*",
    "erasures.*",
    "graphs.*.max_age",
    "catalog.unknown",
    "contexts.*.both_ways",
    "kafka_settings.security.protocol",
    "*_settings.*.ca.*",
    "*_settings.*.crl.*",
)


def load_settings(
    flags: Mapping[str, Any], environment: Mapping[str, str], file: Path | None
) -> Settings:
    """A flag that is None was not given. Raises InvalidInputError, which lists every mistake."""
    if file is None and environment.get(f"{_PREFIX}CONFIG") == "":
        raise empty_variable(f"{_PREFIX}CONFIG")
    values = _merged_values(flags, environment, file, Settings.model_fields)
    _check_empty_variables(environment, values)
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        messages = "\n".join(map(_describe_error, error.errors()))
        raise InvalidInputError(f"{file}: {messages}" if file else messages) from None


def _describe_error(error: Mapping[str, Any]) -> str:
    """A message for one of pydantic's errors. For an unknown key, it lists the known keys."""
    key = ".".join(map(str, error["loc"]))
    if error["type"] != "extra_forbidden":
        return f"{key}: " * bool(key) + str(error["msg"]).removeprefix("Value error, ")
    sections: dict[str, type[BaseModel]] = {
        "graphs": GraphSettings,
        "contexts": ContextSettings,
        "erasures": ErasureSettings,
        "catalog": CatalogTopicSettings if error["loc"][2:] else CatalogSettings,
        "candidates": CandidateSettings,
        "embedded_log": EmbeddedLogSettings,
        "in_flight": InFlightSettings,
        "tls": TlsSettings,
        "node_tls": NodeTlsSettings,
        "zookeeper_tls": ZooKeeperTlsSettings,
        "blends": BlendSettings,
        "experiments": ExperimentSettings,
    }
    section = sections.get(error["loc"][0], Settings)
    if "mapping" in error["loc"][2:-1]:
        section = CatalogMapping if error["loc"][0] == "catalog" else FieldMapping
    own = inspect.get_annotations(section)  # Its own keys matter more than inherited ones.
    known = sorted(section.model_fields, key=lambda name: name not in own)
    return f"{key} is not a setting. Known there: {', '.join(known)}."


def _merged_values(
    flags: Mapping[str, Any],
    environment: Mapping[str, str],
    file: Path | None,
    known: Collection[str],
) -> dict[str, Any]:
    """All given values as nested tables, unchecked. Variables not in `known` are ignored."""
    given = {key: value for key, value in flags.items() if value is not None}
    from_file = _read_file(file) if file else {}
    return _deep_merge(_deep_merge(from_file, _read_variables(environment, known)), given)


def _read_file(file: Path) -> dict[str, Any]:
    """The file's values, with relative paths resolved against the file's folder."""
    try:
        values = tomllib.loads(file.read_text("utf-8-sig"))
    except OSError as error:
        raise InvalidInputError(f"{file} cannot be read: {error.strerror}.") from None
    except ValueError as error:
        raise InvalidInputError(f"{file} is not valid TOML: {error}.") from None
    for key in ("snapshots", "data", *(f"{name}_file" for name in SECRETS)):
        if isinstance(values.get(key), str) and "://" not in values[key]:
            values[key] = file.parent / values[key]
    for table in _tables(values.get("tls"), values.get("node_tls"), values.get("zookeeper_tls")):
        table |= {
            k: file.parent / v for k, v in table.items() if k != "name" and isinstance(v, str)
        }
    for sections in _tables(values.get("graphs"), values.get("contexts"), values.get("catalog")):
        for mapping in _tables(*(own.get("mapping") for own in _tables(*sections.values()))):
            if isinstance(mapping.get("descriptor_set"), str):
                mapping["descriptor_set"] = file.parent / mapping["descriptor_set"]
    for key in _CLIENT_TABLES:
        if isinstance(values.get(key), dict):
            values[key] = _client_settings(values[key], file.parent)
    return values


def _client_settings(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A client library's settings, with dotted keys, and paths resolved against `folder`."""
    settings = _flattened(table)
    for key, value in settings.items():
        # `probe` asks librdkafka to look for the system's certificates.
        if key.endswith((".location", ".keytab")) and isinstance(value, str) and value != "probe":
            # For compatibility, a file that exists only in the working folder is found there.
            is_only_in_working_folder = Path(value).exists() and not (folder / value).exists()
            settings[key] = value if is_only_in_working_folder or not value else str(folder / value)
    return settings


def _tables(*values: object) -> list[dict[str, Any]]:
    """The values that are tables. Any other value is left for validation to report."""
    return [value for value in values if isinstance(value, dict)]


def _flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Join nested keys with dots, since TOML reads an unquoted `sasl.username` as nested tables."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            _flattened(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {prefix + key: value}
        )
    return flat


def _variables(
    environment: Mapping[str, str], known: Collection[str]
) -> Iterator[tuple[str, list[str]]]:
    """Each variable that names a setting, and the keys that lead to the setting.

    `__` separates sections. Variables that name no setting, like the client's, are left out.
    """
    for variable in environment:
        path = variable.removeprefix(_PREFIX).lower().split("__")
        if variable.startswith(_PREFIX) and path[0] in known:
            if path[0] in _CLIENT_TABLES:
                path[-1] = path[-1].replace("_", ".")
            yield variable, path


def _read_variables(environment: Mapping[str, str], known: Collection[str]) -> dict[str, Any]:
    """The variables' values as nested tables. An empty variable counts as unset."""
    values: dict[str, Any] = {}
    for variable, path in _variables(environment, known):
        value: Any = environment[variable]
        if value:
            for key in reversed(path):
                value = {key: value}
            values = _deep_merge(values, value)
    return values


def _check_empty_variables(environment: Mapping[str, str], values: Mapping[str, Any]) -> None:
    """Refuse an empty variable for a protection, unless `values` has that setting from elsewhere.

    A secret and its `_file` count as one setting. An empty admin token is refused in any case.
    """
    given = {key.removesuffix("_file") for key, value in _flattened(values).items() if value}
    for variable, path in _variables(environment, Settings.model_fields):
        key = ".".join(path).removesuffix("_file")
        is_protection = any(fnmatchcase(key, pattern) for pattern in _PROTECTIONS)
        is_given = any(f"{each}.".startswith(f"{key}.") for each in given)
        is_lost = path == ["admin_token"] or (is_protection and not is_given)
        if is_lost and not environment[variable]:
            raise empty_variable(variable)


def _deep_merge(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in overrides.items():
        both_tables = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _deep_merge(merged[key], value) if both_tables else value
    return merged
