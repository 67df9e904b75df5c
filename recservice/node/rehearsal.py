"""Trying out a start on the data folder and the log, for `--check`, while changing neither.

The ingesters of follows, erasures and the catalog run for real, on a scratch folder with what they
have saved, over a log that cannot be written to. So the rehearsal refuses whatever the start would
refuse.
"""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from recservice.cluster.coordinator import Folder
from recservice.cluster.local import LocalCoordinator
from recservice.cluster.restrictions import restrictions_in
from recservice.errors import InvalidInputError, UnavailableError
from recservice.graphs.catalog.checkpoint import CatalogCheckpoint
from recservice.graphs.realtime.checkpoint import Checkpoint
from recservice.graphs.snapshot.manifest import Manifest
from recservice.graphs.snapshot.store import SnapshotStore
from recservice.kernels.compiler import INT64_MIN
from recservice.limits import ACCOUNTS, ITEMS
from recservice.log.bad_records import check_bad_record_store
from recservice.log.base import Log, NotAuthorizedError
from recservice.log.embedded import EmbeddedLog
from recservice.node.backends import open_kafka
from recservice.node.data_folder import (
    COORDINATION_FILE,
    LOCK_FILE,
    LOG_FILE,
    missing_coordination,
    unused_graphs,
)
from recservice.node.ingest.catalog import CatalogIngester
from recservice.node.ingest.catalog_parts import AccountIngester, ItemIngester
from recservice.node.ingest.erasures import ErasureIngester
from recservice.node.ingest.follows import ContextNeeds, FollowCallbacks, FollowIngester
from recservice.node.ingest.ingester import IngestResources
from recservice.node.ingest.live_network import check_blocks_are_kept, context_needs
from recservice.node.ingest.replaying import ReplayingIngester
from recservice.node.ingest.tally import TALLY_FILE, read_tally
from recservice.node.ingest.trimmer import Trimmer
from recservice.node.problems import Problems
from recservice.node.restrictions import forgotten_restriction
from recservice.node.workers import Workers
from recservice.settings.schema import Settings
from recservice.settings.streams import Stream
from recservice.storage.disk import locked

_POLL_S = 0.02

Check = tuple[str, Callable[[], str]]
"""The name of a part, and a function that describes the part, or raises what is wrong with it."""


def is_in_use(data: Path) -> bool:
    """Whether a running server holds the data folder."""
    if not (data / LOCK_FILE).exists():
        return False
    try:
        with locked(data / LOCK_FILE, wait=False):
            return False
    except BlockingIOError:
        return True


def data_checks(settings: Settings, manifest: Manifest | None) -> Iterator[Check]:
    """`manifest` is the version that a start would serve. Run each check before asking for more."""
    if not settings.zookeeper:
        yield "queries", partial(_check_coordination, settings)
    if not settings.kafka:
        yield "log", partial(_check_embedded_log, settings)
    yield "graphs", partial(_check_graphs, settings)
    yield "erasures", partial(_check_erasures, settings)
    yield "catalog", partial(_check_catalog, settings)
    if manifest:
        yield "contexts", partial(_check_contexts, settings, manifest)


def _check_coordination(settings: Settings) -> str:
    coordinator = LocalCoordinator(settings.data / COORDINATION_FILE)
    if forgotten := forgotten_restriction(
        settings, restrictions_in(coordinator.read(Folder.CLUSTER))
    ):
        raise InvalidInputError(forgotten)
    return missing_coordination(settings) or f"{len(coordinator.read(Folder.QUERIES))} standing"


def _check_embedded_log(settings: Settings) -> str:
    if not (file := settings.data / LOG_FILE).exists():
        return f"{file} will be created"
    with closing(EmbeddedLog(file, read_only=True)) as log:
        log.check_structure()
    return f"{file} is sound"


def _check_graphs(settings: Settings) -> str:
    notes = []
    with _read_only_log(settings) as log:
        for stream in map(settings.graph_stream, settings.graphs):
            folder = stream.folder_in(settings.data)
            check_bad_record_store(folder)
            saved = Checkpoint(folder, log.source_of(stream.topic.name)).load()
            if saved.damage:
                notes.append(f"{saved.damage} That part will be read from the log again.")
    return " ".join(filter(None, [*notes, unused_graphs(settings)])) or "their saved events fit"


def _check_erasures(settings: Settings) -> str:
    def new_ingester(scratch: Settings, resources: IngestResources) -> ReplayingIngester:
        return ErasureIngester(scratch.erasure_stream(), scratch.data, resources, lambda: None)

    _replay(settings, settings.erasure_stream(), new_ingester)
    return "none is missing"


def _check_catalog(settings: Settings) -> str:
    for name, kind in ((ITEMS, ItemIngester), (ACCOUNTS, AccountIngester)):
        with suppress(*[NotAuthorizedError] * (not settings.has_catalog_section)):
            _replay(settings, settings.catalog_stream(name), partial(_catalog_ingester, kind, name))
    return "no record of an account is missing"


def _catalog_ingester(
    kind: type[CatalogIngester[Any]], name: str, scratch: Settings, resources: IngestResources
) -> ReplayingIngester:
    return kind(name, scratch, resources, lambda: None)


def _check_contexts(settings: Settings, manifest: Manifest) -> str:
    check_blocks_are_kept(settings, SnapshotStore(settings.snapshots), manifest)
    for name, needs in context_needs(settings, manifest).items():
        _replay(settings, settings.context_stream(name), partial(_follow_ingester, name, needs))
    return "no live follow or block is missing"


def _follow_ingester(
    name: str, needs: ContextNeeds, scratch: Settings, resources: IngestResources
) -> ReplayingIngester:
    callbacks = FollowCallbacks(lambda: None, lambda _: INT64_MIN)
    ingester = FollowIngester(name, scratch, resources, callbacks)
    ingester.want(needs)
    return ingester


def _replay(
    settings: Settings,
    stream: Stream[Any],
    new_ingester: Callable[[Settings, IngestResources], ReplayingIngester],
) -> None:
    """Read the stream as a start would, and raise what would keep the node from answering."""
    folder, problems, workers = stream.folder_in(settings.data), Problems(quiet=True), Workers()
    check_bad_record_store(folder)
    tally = read_tally(folder / TALLY_FILE)
    with ExitStack() as cleanup:
        log = cleanup.enter_context(_read_only_log(settings))
        if not log.has_topic(stream.topic.name):
            if tally and tally["count"]:
                raise InvalidInputError(
                    f"This server has read {tally['count']:,} {stream.kind.records} from "
                    f"{tally['source']}, but there is no {log.source_of(stream.topic.name)}. "
                    f"Restore the log or the settings, or delete {folder / TALLY_FILE}."
                )
            return
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        stream.folder_in(scratch).mkdir(parents=True)
        if tally:
            shutil.copy(folder / TALLY_FILE, stream.folder_in(scratch))
        CatalogCheckpoint(folder).link_into(stream.folder_in(scratch))
        resources = IngestResources(log, problems, workers, Trimmer(None))
        ingester = new_ingester(settings.model_copy(update={"data": scratch}), resources)
        cleanup.callback(ingester.close)
        cleanup.callback(workers.stop)
        ingester.start()
        while not (ingester.has_replayed or ingester.read_error or workers.stopping.wait(_POLL_S)):
            pass
        if fault := workers.failure or ingester.refusal or ingester.read_error:
            raise UnavailableError(str(fault).replace(str(scratch), str(settings.data)))


@contextmanager
def _read_only_log(settings: Settings) -> Iterator[Log]:
    """Kafka's topics are only opened if they exist, so its log needs no such mode."""
    with ExitStack() as cleanup:
        if settings.kafka:
            log: Log = open_kafka(settings)
        elif (file := settings.data / LOG_FILE).exists():
            log = EmbeddedLog(file, read_only=True)
        else:
            log = EmbeddedLog(Path(cleanup.enter_context(tempfile.TemporaryDirectory()), LOG_FILE))
        yield cleanup.enter_context(closing(log))
