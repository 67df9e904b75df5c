"""The log on Kafka. Read `log.py` first.

Every node reads every partition, so there is no consumer group.
"""

from recservice.log.kafka.log import KafkaLog

__all__ = ["KafkaLog"]
