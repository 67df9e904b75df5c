"""Checking a principal's rights without reading or writing a record."""

from collections.abc import Collection
from typing import NamedTuple

from recservice.errors import UnavailableError
from recservice.log.base import MissingTopicError, TopicPolicy
from recservice.log.kafka.log import KafkaLog

READ, WRITE, DESCRIBE_CONFIGS = "Read", "Write", "DescribeConfigs"


class TopicUse(NamedTuple):
    """What a server needs of a topic."""

    policy: TopicPolicy
    operations: Collection[str]
    """The operations that it performs, by their names in Kafka's ACLs."""
    advice: str = ""
    """A sentence to add to the error if a right is missing."""


def check_topic(log: KafkaLog, topic: str, use: TopicUse) -> str:
    """A report on the topic's rights. Raises UnavailableError if a server could not use it."""
    try:
        allowed = log.lookups.describe(topic, rights=True).allowed
    except MissingTopicError:
        log.create(topic, use.policy, validate_only=True)
        return f"{topic} will be created, and its rights can be checked only then"
    spelled = {operation.replace("_", "") for operation in allowed}
    if not spelled:  # A broker that reports rights would list at least Describe.
        return f"{topic} is there, but these brokers do not tell what this client may do"
    if missing := [each for each in use.operations if each.upper() not in spelled]:
        raise UnavailableError(
            f"This client is not authorized for {topic}. "
            f"Grant its principal {' and '.join(missing)} on that topic. {use.advice}".strip()
        )
    troubles = log.troubles(topic, check_replicas=use.policy is not TopicPolicy.EXTERNAL)
    return f"{topic} allows {', '.join(use.operations)}. {troubles}".strip()


def check_prefix(log: KafkaLog, prefix: str, use: TopicUse) -> str:
    """As `check_topic`, for the present and future topics whose names have the prefix."""
    if topics := sorted(name for name in log.lookups.cluster().topics if name.startswith(prefix)):
        return " ".join(check_topic(log, topic, use) for topic in topics)
    try:
        log.lookups.describe(f"{prefix}any")
    except MissingTopicError:
        pass
    except UnavailableError as error:
        raise UnavailableError(
            f"{error} Standing queries need {' and '.join(use.operations)} on the prefix {prefix}"
        ) from None
    return f"no topic begins with {prefix} yet, so the rights on it cannot all be checked"
