"""The log on Kafka, through librdkafka. Read `log.py` first.

Every node reads every partition, so there is no consumer group. From the rest of `log`, this
package imports only `base` and `resuming`.
"""

from recservice.log.kafka.log import KafkaLog

__all__ = ["KafkaLog"]
