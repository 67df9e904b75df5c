"""`--check`: testing a server's settings and connections, without starting or changing anything."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from functools import partial

from recservice.errors import InvalidInputError, NotFoundError, RecServiceError
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.limits import DEFAULT_CONTEXT
from recservice.log.base import TopicPolicy
from recservice.log.kafka.acls import (
    DESCRIBE_CONFIGS,
    READ,
    WRITE,
    TopicUse,
    check_prefix,
    check_topic,
)
from recservice.node.backends import open_kafka, open_zookeeper
from recservice.node.data_folder import LOW_SPACE_BYTES, low_space_message
from recservice.node.rehearsal import data_checks, is_in_use
from recservice.server.access import check_exposure
from recservice.server.credentials import CredentialStore
from recservice.server.grpc.h2corn_server import require_h2corn
from recservice.server.listening import bound_socket
from recservice.settings.schema import Settings
from recservice.settings.streams import CATALOG

Finding = tuple[str, bool, str]
"""The part that was checked, whether the check passed, and a description of what was found."""


def preflight(settings: Settings, is_proxy: bool) -> Iterator[Finding]:
    """Try everything that could stop a start, or keep the server from becoming ready."""
    yield _run_check("access", partial(_check_access, is_proxy, settings))
    yield _run_check("ports", partial(_check_ports, settings, is_proxy))
    if not is_proxy:
        yield _run_check("snapshots", partial(_check_snapshots, settings))
        yield _run_check("data", partial(_check_data_folder, settings))
    of_log = []
    if settings.kafka or settings.mapped_topics:
        of_log.append(_run_check("kafka", partial(_check_kafka, settings)))
        if of_log[0][1]:
            of_log += _check_topics(settings, is_proxy)
    if settings.registry and not is_proxy:
        of_log.append(_run_check("registry", partial(_check_registry, settings.registry)))
    yield from of_log
    if not is_proxy and all(has_passed for _, has_passed, _ in of_log):
        for part, check in data_checks(settings, _newest_manifest(settings)):
            yield _run_check(part, check)
    if settings.zookeeper:
        yield _run_check("zookeeper", partial(_check_zookeeper, settings))


def _run_check(part: str, check: Callable[[], str]) -> Finding:
    """A check returns a description of what it found, or fails by raising an error."""
    try:
        return part, True, check()
    except (RecServiceError, OSError) as error:
        return part, False, str(error)


def _check_access(is_proxy: bool, settings: Settings) -> str:
    is_node, found = bool(settings.zookeeper) and not is_proxy, []
    check_exposure(settings, is_node)
    CredentialStore(settings, is_proxy)  # It reads the tokens and certificates, as a start does.
    if settings.secrets("admin_token"):
        found.append("tokens")
    if settings.tls and not is_node:
        found.append("mutual TLS" if settings.tls.client_ca_file else "TLS")
    if settings.node_tls and settings.zookeeper:
        found.append("mutual TLS between proxies and nodes")
    return ", ".join(found) or f"open to whoever reaches {settings.listen}"


def _check_ports(settings: Settings, is_proxy: bool) -> str:
    """A check often comes just before a restart, so the running server's ports are no fault."""
    if settings.grpc_server == "h2corn":
        require_h2corn()
    if not is_proxy and is_in_use(settings.data):
        return "not tried, since a server is running on this data folder"
    addresses = {"--listen": settings.listen, "--http": settings.http}
    with ExitStack() as sockets:
        for flag, address in addresses.items():
            if address:
                sockets.enter_context(bound_socket(address, flag))
    return f"{' and '.join(filter(None, addresses.values()))} can be listened on"


def _check_snapshots(settings: Settings) -> str:
    store = SnapshotStore(settings.snapshots)
    if not (versions := store.versions() if store.exists() else []):
        raise NotFoundError(f"{store} holds no snapshot. Make one with `recservice build`.")
    return f"version {store.verify(versions[0], quick=store.is_remote).version} in {store}"


def _check_data_folder(settings: Settings) -> str:
    folder = settings.data.absolute()
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise InvalidInputError(f"{nearest} is not a folder that can be written to.")
    if (free_bytes := shutil.disk_usage(nearest).free) < LOW_SPACE_BYTES:
        raise InvalidInputError(low_space_message(folder, free_bytes))
    in_use = ", once the server that is running on it has stopped" * is_in_use(folder)
    return f"{folder} can be written to{in_use}"


def _check_kafka(settings: Settings) -> str:
    if not settings.kafka:
        raise InvalidInputError(
            f"The topic {settings.mapped_topics[0]} is mapped, so it needs --kafka."
        )
    with closing(open_kafka(settings)) as log:
        log.lookups.cluster()
    return f"{settings.kafka} answers"


def _check_topics(settings: Settings, is_proxy: bool) -> Iterator[Finding]:
    # In a cluster, proxies publish and subscribe, and nodes read the rest and emit candidates.
    is_node = bool(settings.zookeeper) and not is_proxy
    with closing(open_kafka(settings)) as log:
        for topic, use in _topic_uses(settings, is_proxy, is_node).items():
            yield _run_check("topic", partial(check_topic, log, topic, use))
        use = TopicUse(TopicPolicy.RECENT, [READ] * (not is_node) + [WRITE] * (not is_proxy))
        yield _run_check(
            "candidates", partial(check_prefix, log, settings.candidates.topic_prefix, use)
        )


def _topic_uses(settings: Settings, is_proxy: bool, is_node: bool) -> dict[str, TopicUse]:
    """For each topic that this server uses, the operations that Kafka must permit."""
    writes = [] if is_node or settings.read_only else [WRITE]
    advice = "If only other programs write to it, set read_only." * bool(writes)
    uses = {}
    # If a graph shares a context's topic, the context needs more rights. It comes later, and wins.
    for stream in settings.streams(_context_names(settings, is_proxy)):
        if stream.kind is CATALOG and not settings.has_catalog_section:
            continue  # The catalog is optional, and so are the rights to its topics.
        reads = []
        if stream.kind.read_by_proxies or not is_proxy:
            reads = (
                [READ, DESCRIBE_CONFIGS]
                if stream.kind.loss_guard or stream.shares_topic_of
                else [READ]
            )
        if stream.is_mapped:
            uses[stream.topic.name] = TopicUse(stream.policy, reads)
        else:
            uses[stream.topic.name] = TopicUse(stream.policy, reads + writes, advice)
    return {topic: use for topic, use in uses.items() if use.operations}


def _context_names(settings: Settings, is_proxy: bool) -> list[str]:
    """The contexts in the settings and in the newest snapshot. A proxy assumes the default one."""
    names = set(settings.contexts) | ({DEFAULT_CONTEXT} if is_proxy else set())
    if manifest := None if is_proxy else _newest_manifest(settings):
        names |= {context.name for context in manifest.contexts}
    return sorted(names)


def _newest_manifest(settings: Settings) -> Manifest | None:
    with suppress(RecServiceError, OSError, LookupError):  # `_check_snapshots` reports it.
        store = SnapshotStore(settings.snapshots)
        return store.manifest(store.versions()[0])
    return None


def _check_registry(registry: SchemaRegistry) -> str:
    registry.probe()
    return f"{registry.url} answers"


def _check_zookeeper(settings: Settings) -> str:
    with closing(open_zookeeper(settings)) as zookeeper:
        zookeeper.probe()
    return f"{settings.zookeeper} answers"
