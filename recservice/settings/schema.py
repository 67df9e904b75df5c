"""A server's settings: their names, defaults and checks. docs/configuration.md explains them."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)

from recservice.errors import InvalidInputError, about, find
from recservice.formats.catalog_decoding import CatalogDecoder
from recservice.formats.decoding import Decoder
from recservice.formats.mapping.catalog_settings import CatalogMapping
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.settings import FieldMapping
from recservice.graphs.network.exclusions import Purpose
from recservice.limits import (
    CATALOG_PARTS,
    DEFAULT_ADDRESS,
    DEFAULT_CLUSTER,
    DEFAULT_CONTEXT,
    DEFAULT_GRAPH,
    DEFAULT_MAX_SKEW,
    DEFAULT_REPLICAS,
    check_address,
    check_name,
)
from recservice.settings.blends import BlendSettings, ExperimentSettings, check_blends
from recservice.settings.security import SecuritySettings
from recservice.settings.streams import (
    CATALOG,
    ERASURES,
    EVENTS,
    FOLLOWS,
    ErasureDecoder,
    Stream,
    StreamKind,
)
from recservice.times import parse_span

Span = Annotated[timedelta, BeforeValidator(lambda text: parse_span(str(text)))]
TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]


def _split_list(value: object) -> object:
    """An environment variable gives a list as one string, separated by commas or white space."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class GraphSettings(_Section):
    topic: TopicName | None = None
    max_events: int = Field(default=10_000_000, ge=1)
    max_age: Annotated[Span, Field(ge=timedelta(milliseconds=1))] | None = None
    max_skew: Span = DEFAULT_MAX_SKEW
    context: Annotated[str, AfterValidator(partial(check_name, "context"))] | None = None
    item_side: bool = False
    reservoir: int | None = Field(default=None, ge=1)
    item_vectors: bool = True
    half_life: Annotated[Span, Field(ge=timedelta(seconds=1))] = timedelta(hours=8)
    mapping: FieldMapping | None = None
    catalog: bool = True


class ContextSettings(_Section):
    topic: TopicName | None = None
    excluding: bool = False
    both_ways: bool = False
    applies_to: Annotated[list[Purpose], BeforeValidator(_split_list), Field(min_length=1)] = list(
        Purpose
    )
    max_changes: int = Field(default=10_000_000, ge=1)
    max_skew: Span = DEFAULT_MAX_SKEW
    mapping: FieldMapping | None = None


class ErasureSettings(_Section):
    topic: TopicName = ERASURES.default_topic


class CatalogTopicSettings(_Section):
    topic: TopicName | None = None
    max_skew: Span = DEFAULT_MAX_SKEW
    mapping: CatalogMapping | None = None


class CatalogSettings(_Section):
    unknown: Literal["show", "hide"] = "show"
    max_items: int = Field(default=20_000_000, ge=1)
    items: CatalogTopicSettings = CatalogTopicSettings()
    accounts: CatalogTopicSettings = CatalogTopicSettings()


class CandidateSettings(_Section):
    topic_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,180}$")] = (
        "recservice.candidates."
    )
    max_kept: int = Field(default=10_000_000, ge=1)


class EmbeddedLogSettings(_Section):
    """How long the embedded log keeps records that are no longer needed, in case of a mistake."""

    delete_after: Span = timedelta(days=1)
    max_waiting_bytes: int = Field(default=2 * 10**9, ge=0)


class InFlightSettings(_Section):
    """The most calls of each kind that may be in flight at once."""

    queries: int = Field(default=64, ge=1)
    batches: int = Field(default=32, ge=1)
    walks: int = Field(default=16, ge=1)
    writes: int = Field(default=64, ge=1)
    backtests: int = Field(default=32, ge=1)
    subscribers: int = Field(default=64, ge=1)
    others: int = Field(default=32, ge=1)


class Settings(SecuritySettings):
    snapshots: Annotated[str, BeforeValidator(str)] = "snapshots"
    data: Path = Path("data")
    listen: Annotated[str, AfterValidator(check_address)] = DEFAULT_ADDRESS
    grpc_server: Literal["grpcio", "h2corn"] = "grpcio"
    http: Annotated[str, AfterValidator(check_address)] | None = None
    http_hosts: Annotated[list[str], BeforeValidator(_split_list)] = Field(default_factory=list)
    log_format: Literal["text", "json"] = "text"
    cores: int | None = Field(default=None, ge=1)
    in_flight: InFlightSettings = InFlightSettings()
    max_pending_calls: int = Field(default=32, ge=1, le=10**6)
    kafka: str | None = None
    kafka_settings: dict[str, str | int | float | bool] = Field(default_factory=dict)
    kafka_token_provider: str | None = None
    # The registry's URL and its settings may hold a password, so `repr` leaves them out.
    schema_registry: str | None = Field(default=None, repr=False)
    schema_registry_settings: dict[str, str | int | float | bool] = Field(
        default_factory=dict, repr=False
    )
    topic_partitions: int = Field(default=4, ge=1)
    topic_replicas: int = Field(default=3, ge=1)
    read_only: bool = False
    zookeeper: str | None = None
    zookeeper_timeout: Annotated[Span, Field(ge=timedelta(seconds=1))] = timedelta(seconds=6)
    cluster: Annotated[str, AfterValidator(partial(check_name, "cluster"))] = DEFAULT_CLUSTER
    replicas: int = Field(default=DEFAULT_REPLICAS, ge=1)
    max_partitions: int | None = Field(default=None, ge=1)
    advertise: Annotated[str, AfterValidator(check_address)] | None = None
    host: str | None = None
    zone: str = ""
    whole: bool = False
    drain_timeout: Span = timedelta(seconds=30)
    graphs: dict[str, GraphSettings] = Field(default_factory=dict)
    contexts: dict[str, ContextSettings] = Field(default_factory=dict)
    erasures: ErasureSettings = ErasureSettings()
    catalog: CatalogSettings = CatalogSettings()
    candidates: CandidateSettings = CandidateSettings()
    embedded_log: EmbeddedLogSettings = EmbeddedLogSettings()
    blends: dict[str, BlendSettings] = Field(default_factory=dict)
    experiments: dict[str, ExperimentSettings] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_streams(self) -> Self:
        self.graphs.setdefault(DEFAULT_GRAPH, GraphSettings())
        check_blends(self.blends, self.experiments, self.graphs)
        parts = {name: getattr(self.catalog, name) for name in CATALOG_PARTS}
        for kind, sections in ((EVENTS, self.graphs), (FOLLOWS, self.contexts), (CATALOG, parts)):
            for name, section in sections.items():
                with about(f"{kind.section}.{check_name(kind.selector, name)}.mapping"):
                    _check_mapping(kind, name, section)
        uses: dict[str, str] = {}
        for stream in reversed(self._streams_with_own_topic()):
            # Graphs may share a topic, and so may mappings. Any other stream needs its own.
            topic, kind = stream.topic.name, stream.kind
            use = stream.subject if kind.may_hide else kind.records
            use = "a mapping" if stream.is_mapped else use
            if uses.setdefault(topic, use) != use:
                raise InvalidInputError(
                    f"The topic {topic} is for {uses[topic]}, and for {use}. Give each its own."
                )
        prefix = self.candidates.topic_prefix
        if mixed := [topic for topic in uses if topic.startswith(prefix)]:
            raise InvalidInputError(
                f"The topic {mixed[0]} begins with {prefix}, which is for candidates."
            )
        return self

    def _streams_with_own_topic(self) -> list[Stream[Any]]:
        """The streams that the settings name, except for graphs that read a context's topic."""
        contexts = {DEFAULT_CONTEXT, *self.contexts}
        contexts |= {graph.context for graph in self.graphs.values() if graph.context}
        return [stream for stream in self.streams(sorted(contexts)) if not stream.shares_topic_of]

    @cached_property
    def registry(self) -> SchemaRegistry | None:
        """The schema registry's client, which all graphs and contexts share."""
        if not self.schema_registry:
            return None
        return SchemaRegistry(self.schema_registry, self.schema_registry_settings)

    @property
    def mapped_topics(self) -> list[str]:
        """The topics that other programs write in their own format, and that a mapping reads."""
        return [stream.topic.name for stream in self._streams_with_own_topic() if stream.is_mapped]

    def context(self, name: str) -> ContextSettings:
        """A context's settings, or the defaults if it has no section."""
        return self.contexts.get(name) or ContextSettings()

    def streams(self, contexts: Iterable[str]) -> list[Stream[Any]]:
        """Every stream that a node reads. The caller names the contexts: the snapshot adds some."""
        graphs = map(self.graph_stream, self.graphs)
        catalog = map(self.catalog_stream, CATALOG_PARTS)
        return [*graphs, *map(self.context_stream, contexts), self.erasure_stream(), *catalog]

    @property
    def both_ways_contexts(self) -> list[str]:
        return [name for name, context in self.contexts.items() if context.both_ways]

    @property
    def has_catalog_section(self) -> bool:
        """Without one, the catalog's topics are created only when the first record is published."""
        return "catalog" in self.model_fields_set

    def catalog_stream(self, name: str) -> Stream[CatalogDecoder]:
        section = getattr(self.catalog, name)
        return CATALOG.stream(name, section.topic, section.max_skew, section.mapping, self.registry)

    def erasure_stream(self) -> Stream[ErasureDecoder]:
        return ERASURES.stream("", self.erasures.topic)

    def context_stream(self, name: str) -> Stream[Decoder]:
        section = self.context(check_name("context", name))
        return FOLLOWS.stream(name, section.topic, section.max_skew, section.mapping, self.registry)

    def graph_stream(self, name: str) -> Stream[Decoder]:
        """The stream of a graph's events.

        If the graph has a `context`, its items are that context's accounts. Its events are then the
        context's follows, unless it has a mapping or a topic of its own.
        """
        section = find("graph", self.graphs, name)
        stream = EVENTS.stream(
            name, section.topic, section.max_skew, section.mapping, self.registry
        )
        if section.max_age:
            max_age_ms = section.max_age // timedelta(milliseconds=1)
            stream = replace(stream, topic=stream.topic._replace(max_age_ms=max_age_ms))
        if section.context is None:
            return stream
        follows = self.context_stream(section.context)
        if section.mapping or section.topic not in (None, follows.topic.name):
            return replace(stream, topic=stream.topic._replace(of_accounts=True))
        refusal = f"Graph {name} reads the follows of {section.context}. Publish to that context."
        topic = follows.topic._replace(of_accounts=True, refusal=refusal)
        return Stream(EVENTS, name, topic, follows.policy, follows.decoder, follows.subject)


def _check_mapping(kind: StreamKind[Any], name: str, section: Any) -> None:
    if section.mapping:
        section.mapping.check_for(name if kind is CATALOG else kind is FOLLOWS)
        if not section.topic:
            raise InvalidInputError("it needs the topic that it is to read.")
