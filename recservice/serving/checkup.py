"""Trying out a server's settings and connections, without starting it or changing anything."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

from recservice.errors import InvalidInputError, NotFoundError, RecServiceError
from recservice.log.kafka import KafkaLog
from recservice.serving.front.access import check_exposure
from recservice.serving.seams import open_zookeeper
from recservice.serving.settings import Settings
from recservice.snapshot.store import SnapshotStore


def check_up(settings: Settings, is_proxy: bool) -> Iterator[tuple[str, bool, str]]:
    """For each part, whether it is sound, and what was found."""
    checks: dict[str, Callable[[Settings], str]] = {"access": partial(_access, is_proxy)}
    if not is_proxy:
        checks |= {"snapshots": _snapshots, "data": _data}
    if settings.kafka or settings.mapped_topics:
        checks["kafka"] = _kafka
    if settings.zookeeper:
        checks["zookeeper"] = _zookeeper
    for name, check in checks.items():
        try:
            yield name, True, check(settings)
        except (RecServiceError, OSError) as error:
            yield name, False, str(error)


def _access(is_proxy: bool, settings: Settings) -> str:
    is_node, found = bool(settings.zookeeper) and not is_proxy, []
    check_exposure(settings, is_node)
    if settings.secrets("admin_token"):
        found.append("tokens")
    if settings.tls and not is_node:
        settings.tls.context(settings.tls.client_ca_file)
        found.append("mutual TLS" if settings.tls.client_ca_file else "TLS")
    if settings.node_tls and settings.zookeeper:
        settings.node_tls.context(settings.node_tls.ca_file)
        found.append("mutual TLS between proxies and nodes")
    return ", ".join(found) or f"open to whoever reaches {settings.listen}"


def _snapshots(settings: Settings) -> str:
    store = SnapshotStore(settings.snapshots)
    if not (versions := store.versions() if store.exists() else []):
        raise NotFoundError(f"{store} holds no snapshot. Make one with `recservice build`.")
    return f"version {store.verify(versions[0], quick=True).version} in {store}"


def _data(settings: Settings) -> str:
    folder = settings.data.absolute()
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InvalidInputError(f"{nearest} is not a folder that can be written to.")
    return f"{folder} can be written to"


def _kafka(settings: Settings) -> str:
    if not settings.kafka:
        raise InvalidInputError(
            f"The topic {settings.mapped_topics[0]} is mapped, so it needs --kafka."
        )
    with closing(
        KafkaLog(settings.kafka, settings.kafka_settings, settings.topic_partitions)
    ) as log:
        log.probe()
    return f"{settings.kafka} answers"


def _zookeeper(settings: Settings) -> str:
    with closing(open_zookeeper(settings)) as zookeeper:
        zookeeper.probe()
    return f"{settings.zookeeper} answers"
