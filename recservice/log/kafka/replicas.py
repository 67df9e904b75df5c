"""Whether a topic has enough replicas to outlast a broker, and enough in sync to take writes."""

from contextlib import suppress

from recservice.errors import UnavailableError
from recservice.log.kafka.lookups import TIMEOUT_S, Description, Lookups


def too_few_replicas(description: Description, wanted: int, brokers: int) -> str:
    """A warning if a partition has fewer replicas than is wanted and possible. Otherwise empty."""
    fewest = min(partition.replicas for partition in description.partitions.values())
    if fewest >= min(wanted, brokers):
        return ""
    return (
        f"Its replication factor is only {fewest}, on a cluster of {brokers} brokers, so the loss "
        "of a broker can stop it or lose records. Add replicas with Kafka's "
        "kafka-reassign-partitions, or lower topic_replicas."
    )


def too_few_in_sync(
    lookups: Lookups, topic: str, description: Description, timeout_s: float = TIMEOUT_S
) -> str:
    """A warning if a partition lacks the leader or in-sync replicas for writes. Otherwise empty."""
    number, worst = min(description.partitions.items(), key=lambda pair: pair[1].in_sync)
    if not all(partition.leader for partition in description.partitions.values()):
        return "A partition has no leader."
    if worst.in_sync == worst.replicas:
        return ""
    shortage = f"Partition {number} has only {worst.in_sync} of {worst.replicas} replicas in sync"
    with suppress(UnavailableError, KeyError):  # DescribeConfigs is not needed on every topic.
        needed = int(lookups.settings(topic, timeout_s)["min.insync.replicas"])
        if worst.in_sync >= needed:
            return ""
        return f"{shortage}, and min.insync.replicas is {needed}, so it takes no writes."
    return f"{shortage}, which may be too few for its min.insync.replicas."
