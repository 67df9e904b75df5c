"""Choosing a server's log and its coordinator from the settings."""

from recservice.cluster.zookeeper.coordinator import ZooKeeperCoordinator
from recservice.log.base import Log
from recservice.log.kafka import KafkaLog
from recservice.log.late_deletion import LateDeletingLog
from recservice.node.data_folder import LOG_FILE
from recservice.settings.schema import Settings


def open_log(settings: Settings) -> Log:
    if settings.kafka:
        return open_kafka(settings)
    own = settings.embedded_log
    delay_s = own.delete_after.total_seconds()
    return LateDeletingLog(settings.data / LOG_FILE, delay_s, own.max_waiting_bytes)


def open_kafka(settings: Settings) -> KafkaLog:
    return KafkaLog(
        settings.kafka or "",
        settings.kafka_settings,
        settings.topic_partitions,
        settings.topic_replicas,
        settings.kafka_token_provider,
    )


def open_zookeeper(settings: Settings) -> ZooKeeperCoordinator:
    timeout_s = settings.zookeeper_timeout.total_seconds()
    login = next(iter(settings.secrets("zookeeper_credentials")), None)
    return ZooKeeperCoordinator(
        settings.zookeeper or "",
        settings.cluster,
        timeout_s,
        login,
        sasl_mechanism=settings.zookeeper_sasl,
        tls=settings.zookeeper_tls.client_context() if settings.zookeeper_tls else None,
    )
