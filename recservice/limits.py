"""Limits that several packages enforce, default names, and checks of names and addresses."""

import re
from datetime import timedelta

from recservice.errors import InvalidInputError

DEFAULT_ACTION = "engage"
DEFAULT_ADDRESS = "127.0.0.1:7470"
DEFAULT_CLUSTER = "main"
DEFAULT_CONTEXT = "follows"
DEFAULT_GRAPH = "engagements"
DEFAULT_KEPT_VERSIONS = 3
DEFAULT_MAX_SKEW = timedelta(minutes=5)
DEFAULT_MODEL = "default"
DEFAULT_PARTITIONS = 16
DEFAULT_POST_ACTION = "post"
DEFAULT_REPLICAS = 2
FOLLOW_ACTION = "follow"
ITEMS, ACCOUNTS = CATALOG_PARTS = "items", "accounts"

LIVENESS = "liveness"
"""The name of the health check that passes for as long as a server listens."""

MAX_ID_BYTES = 512
MAX_ACTION_BYTES = 64
MAX_TAG_BYTES = 128
MAX_TAGS = 64
MAX_COMMUNITIES = 1_000_000
MAX_MEMBERSHIPS = 8
MAX_PARTITIONS = 4096
MAX_STANDING_QUERIES = 200  # Each query's progress is saved continually, for every partition.

MAX_REQUEST_BYTES = 16 * 2**20
MAX_QUERY_BYTES = 4 * 2**20
MAX_STANDING_QUERY_BYTES = 2**19
MAX_ANSWER_BYTES = 64 * 2**20
MAX_JSON_BYTES = 128 * 2**20
MAX_RECORDS = 250_000
MAX_BATCH = 10_000
MAX_LISTED_IDS = 100_000
MAX_LISTED_ACTIONS = 256
MAX_FILTER_TAGS = 256
MAX_SEEN_GRAPHS = 16
MAX_PROVED_ACCOUNTS = 1000
MAX_RESULTS = 10_000
MAX_PROOFS = 1_000_000
MAX_JSON_DEPTH = 32

# The range of a protobuf Timestamp: the years 1 to 9999.
MIN_TIME_MS = -62_135_596_800_000
MAX_TIME_MS = 253_402_300_799_999


def within_limit(what: str, amount: int, most: int) -> None:
    if amount > most:
        raise InvalidInputError(f"{what}: {amount:,} is over the limit of {most:,}.")


def check_name(kind: str, name: str) -> str:
    """Return the name if it is safe to use in the names of files and topics.

    The names of graphs, contexts and models are used in both.
    """
    if not re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,63}", name):
        raise InvalidInputError(
            f"{name!r} cannot name a {kind}. Use up to 64 lower-case letters, digits, '-' and '_'."
        )
    return name


def check_token(subject: str, token: str) -> str:
    """Return the token if it is well formed. It is a secret, so the error never quotes it."""
    if not re.fullmatch(r"[!-~]+", token):
        raise InvalidInputError(f"{subject} must be printable ASCII, without spaces.")
    return token


def check_address(address: str) -> str:
    found = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):(\d{1,5})", address, re.ASCII)
    if not found or int(found[1]) > 65535:
        raise InvalidInputError(f"{address!r} is not HOST:PORT, such as {DEFAULT_ADDRESS}.")
    return address
