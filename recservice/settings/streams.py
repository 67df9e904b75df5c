"""The table of the kinds of streams that a server reads from its log.

A stream is one topic's records, as one reader takes them: the events of a graph, the follows of a
context, the erasures, or a part of the catalog. Settings, ingest, Publish, `--check`, status and
metrics read this table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from recservice.cluster.members import Topic
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Decoder
from recservice.formats.erasures import decode_erasures
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.settings import BaseMapping
from recservice.kernels.texts import Texts
from recservice.limits import DEFAULT_CONTEXT, DEFAULT_GRAPH, ITEMS
from recservice.log.base import Discards, TopicPolicy
from recservice.v1.status_pb2 import StatusResponse


class LossGuard(NamedTuple):
    """A problem to show while a topic's own settings delete records that a start needs."""

    is_at_risk: Callable[[Discards], bool]
    problem: str
    """The problem's name. `{subject}` stands for the stream."""
    message: str
    """`{topic}` stands for the topic."""


@dataclass(frozen=True, eq=False)
class StreamKind[D]:
    records: str
    """What its records are called."""
    selector: str
    """The field by which a request names a stream of this kind."""
    section: str
    """Its section in the settings, its folder under `data`, and its field in a `Member`."""
    default_name: str
    """It is empty if there is only one stream of this kind."""
    default_topic: str
    policy: TopicPolicy
    """What the topic keeps, if we create it."""
    new_decoder: Callable[[str, int, Any, SchemaRegistry | None], D]
    """It takes the stream's name, its skew in milliseconds, its mapping and the registry."""
    may_hide: bool
    """Whether a record can hide something, so that a node which lacks it would show too much."""
    loss_guard: LossGuard | None
    """Events need none, since a start needs only the recent ones."""
    status_field: str
    """Its field in StatusResponse."""
    status_name_field: str = ""
    """The field of its status that has the stream's name, unless there is only one stream."""
    read_by_proxies: bool = False

    def stream(
        self,
        name: str,
        topic: str | None,
        max_skew: timedelta = timedelta(0),
        mapping: BaseMapping | None = None,
        registry: SchemaRegistry | None = None,
    ) -> Stream[D]:
        """Making a stream reads its mapping's descriptor set, if there is one."""
        topic = topic or self.default_topic.format(name=name)
        skew_ms = max_skew // timedelta(milliseconds=1)
        decoder = self.new_decoder(name, skew_ms, mapping, registry)
        if mapping is None:
            return Stream(self, name, Topic(topic, skew_ms), self.policy, decoder)
        refusal = f"{topic} is read through a mapping, so only its own producer writes to it."
        return Stream(self, name, Topic(topic, skew_ms, refusal), TopicPolicy.EXTERNAL, decoder)

    def subject(self, name: str) -> str:
        """What messages and metrics call a stream, such as "graph engagements"."""
        return f"{self.selector} {name}".strip()

    def publish_field(self, name: str) -> str:
        """The field of PublishRequest that has a stream's records, if Publish takes them."""
        return name if self is CATALOG else self.records

    def statuses(self, status: StatusResponse) -> dict[str, Any]:
        """The status of each stream of this kind, by the stream's name."""
        found = getattr(status, self.status_field)
        if not self.status_name_field:
            return {"": found}
        return {getattr(each, self.status_name_field): each for each in found}


@dataclass(frozen=True)
class Stream[D]:
    kind: StreamKind[D]
    name: str
    topic: Topic
    policy: TopicPolicy
    decoder: D
    shares_topic_of: str = ""
    """If a graph reads a context's follows as its events, this is that context's subject."""

    @property
    def subject(self) -> str:
        return self.kind.subject(self.name)

    @property
    def is_mapped(self) -> bool:
        return self.policy is TopicPolicy.EXTERNAL

    def folder_in(self, data: Path) -> Path:
        return data / self.kind.section / self.name


EVENTS = StreamKind(
    records="events",
    selector="graph",
    section="graphs",
    default_name=DEFAULT_GRAPH,
    default_topic="recservice.events.{name}",
    policy=TopicPolicy.RECENT,
    new_decoder=lambda _, skew_ms, mapping, registry: Decoder(skew_ms, False, mapping, registry),
    may_hide=False,
    loss_guard=None,
    status_field="graphs",
    status_name_field="name",
)

FOLLOWS = StreamKind(
    records="follows",
    selector="context",
    section="contexts",
    default_name=DEFAULT_CONTEXT,
    default_topic="recservice.contexts.{name}",
    policy=TopicPolicy.ALL,
    new_decoder=lambda _, skew_ms, mapping, registry: Decoder(skew_ms, True, mapping, registry),
    may_hide=True,
    loss_guard=LossGuard(
        attrgetter("superseded"),
        "keeping the follows of {subject}",
        "{topic} is compacted, so an unfollow may be gone when a server next reads it. "
        "Set its cleanup.policy to delete.",
    ),
    status_field="follows",
    status_name_field="context",
)

ErasureDecoder = Callable[[Texts], tuple[Texts, Texts, dict[int, str]]]

ERASURES: StreamKind[ErasureDecoder] = StreamKind(
    records="erasures",
    selector="erasures",
    section="erasures",
    default_name="",
    default_topic="recservice.erasures",
    policy=TopicPolicy.LAST_OF_KEY,
    new_decoder=lambda *_: decode_erasures,
    may_hide=True,
    loss_guard=LossGuard(
        attrgetter("old"),
        "keeping {subject}",
        "{topic} deletes old records, so erased ids would come back. "
        "Set its cleanup.policy to compact.",
    ),
    status_field="erasures",
    read_by_proxies=True,  # Subscribe takes erased ids out of the candidates that it sends.
)

CATALOG = StreamKind(
    records="records",
    selector="catalog",
    section="catalog",
    default_name=ITEMS,
    default_topic="recservice.catalog.{name}",
    # Compaction would keep the record that was logged last, which need not be the latest by time.
    policy=TopicPolicy.ALL,
    new_decoder=CatalogDecoder,
    may_hide=True,
    loss_guard=LossGuard(
        attrgetter("old"),
        "keeping {subject}",
        "{topic} deletes old records, so a server with a new data folder would lack them. "
        "Set its retention.ms and retention.bytes to -1.",
    ),
    status_field="catalog",
    status_name_field="name",
)

STREAM_KINDS: tuple[StreamKind[Any], ...] = (EVENTS, FOLLOWS, ERASURES, CATALOG)
