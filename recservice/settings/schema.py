"""A server's settings: their names, their defaults and their checks."""

from collections.abc import Mapping
from datetime import timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from recservice.cluster.members import Topic
from recservice.errors import InvalidInputError, about, find
from recservice.formats.decoding import Decoder
from recservice.formats.mapping.parsers.schema_registry import SchemaRegistry
from recservice.formats.mapping.settings import FieldMapping
from recservice.limits import (
    DEFAULT_ADDRESS,
    DEFAULT_CLUSTER,
    DEFAULT_CONTEXT,
    DEFAULT_GRAPH,
    DEFAULT_REPLICAS,
    check_address,
    check_name,
)
from recservice.log.base import TopicPolicy
from recservice.settings.blends import BlendSettings, ExperimentSettings, check_blends
from recservice.settings.loading import gather
from recservice.settings.security import (
    NodeTlsSettings,
    SecuritySettings,
    TlsSettings,
    ZooKeeperTlsSettings,
)
from recservice.times import parse_span

Span = Annotated[timedelta, BeforeValidator(lambda text: parse_span(str(text)))]
TopicName = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]


def _listed(value: object) -> object:
    """A variable has commas."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


class Source(NamedTuple):
    """Where a graph or a context gets its records, and how it reads them."""

    topic: Topic
    decoder: Decoder
    keeping: TopicPolicy


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class GraphSettings(_Section):
    topic: TopicName | None = None
    max_events: int = Field(default=10_000_000, ge=1)
    max_age: Annotated[Span, Field(ge=timedelta(milliseconds=1))] | None = None
    max_skew: Span = timedelta(minutes=5)
    context: Annotated[str, AfterValidator(partial(check_name, "context"))] | None = None
    item_side: bool = False
    reservoir: int | None = Field(default=None, ge=1)
    item_vectors: bool = True
    half_life: Annotated[Span, Field(ge=timedelta(seconds=1))] = timedelta(hours=8)
    mapping: FieldMapping | None = None


class ContextSettings(_Section):
    topic: TopicName | None = None
    excluding: bool = False
    max_changes: int = Field(default=10_000_000, ge=1)
    max_skew: Span = timedelta(minutes=5)
    mapping: FieldMapping | None = None


class ErasureSettings(_Section):
    topic: TopicName = "recservice.erasures"


class CandidateSettings(_Section):
    topic_prefix: Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,180}$")] = (
        "recservice.candidates."
    )
    max_kept: int = Field(default=10_000_000, ge=1)


class InFlightSettings(_Section):
    """The most calls of each kind at once."""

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
    http: Annotated[str, AfterValidator(check_address)] | None = None
    http_hosts: Annotated[list[str], BeforeValidator(_listed)] = Field(default_factory=list)
    log_format: Literal["text", "json"] = "text"
    in_flight: InFlightSettings = InFlightSettings()
    max_pending_calls: int = Field(default=32, ge=1, le=10**6)
    kafka: str | None = None
    kafka_settings: dict[str, str | int | float | bool] = Field(default_factory=dict)
    kafka_token_provider: str | None = None
    schema_registry: str | None = Field(default=None, repr=False)  # Both may hold a password.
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
    candidates: CandidateSettings = CandidateSettings()
    blends: dict[str, BlendSettings] = Field(default_factory=dict)
    experiments: dict[str, ExperimentSettings] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        self.graphs.setdefault(DEFAULT_GRAPH, GraphSettings())
        check_blends(self.blends, self.experiments, self.graphs)
        for kind, sections in (("graph", self.graphs), ("context", self.contexts)):
            for name, own in sections.items():
                with about(f"{kind}s.{check_name(kind, name)}.mapping"):
                    _check_mapping(own)
        uses = {self.erasures.topic: "erasures"}
        for subject, (topic, decoder, _) in self._sources().items():
            use = "a mapping" if decoder.mapping else subject if decoder.follows else "events"
            if uses.setdefault(topic.name, use) != use:
                raise InvalidInputError(
                    f"The topic {topic.name} is for {uses[topic.name]}, and for {use}. "
                    "Give each its own."
                )
        prefix = self.candidates.topic_prefix
        if mixed := [topic for topic in uses if topic.startswith(prefix)]:
            raise InvalidInputError(
                f"The topic {mixed[0]} begins with {prefix}, which is for candidates."
            )
        return self

    def _sources(self) -> dict[str, Source]:
        contexts = {DEFAULT_CONTEXT, *self.contexts}
        contexts |= {own.context for own in self.graphs.values() if own.context}
        graphs = {f"graph {name}": self.graph_source(name) for name in self.graphs}
        return {f"context {name}": self.context_source(name) for name in sorted(contexts)} | {
            subject: source for subject, source in graphs.items() if not source.decoder.follows
        }

    @cached_property
    def registry(self) -> SchemaRegistry | None:
        """The one that all graphs and contexts share."""
        if not self.schema_registry:
            return None
        return SchemaRegistry(self.schema_registry, self.schema_registry_settings)

    @property
    def mapped_topics(self) -> list[str]:
        return [topic.name for topic, decoder, _ in self._sources().values() if decoder.mapping]

    def context(self, name: str) -> ContextSettings:
        return self.contexts.get(name) or ContextSettings()

    def context_source(self, name: str) -> Source:
        own = self.context(check_name("context", name))
        return _source(
            own, own.topic or f"recservice.contexts.{name}", self.registry, TopicPolicy.ALL
        )

    def graph_source(self, name: str) -> Source:
        own = find("graph", self.graphs, name or DEFAULT_GRAPH)
        topic = own.topic or f"recservice.events.{name or DEFAULT_GRAPH}"
        source = _source(own, topic, self.registry)
        if own.context is None:
            return source
        follows = self.context_source(own.context)
        if own.mapping or own.topic not in (None, follows.topic.name):
            return source._replace(topic=source.topic._replace(of_accounts=True))
        refusal = f"Graph {name} reads the follows of {own.context}. Publish to that context."
        return follows._replace(topic=follows.topic._replace(of_accounts=True, refusal=refusal))


def _check_mapping(own: GraphSettings | ContextSettings) -> None:
    if own.mapping:
        own.mapping.check_for(follows=isinstance(own, ContextSettings))
        if not own.topic:
            raise InvalidInputError("it needs the topic that it is to read.")


def _source(
    own: GraphSettings | ContextSettings,
    topic: str,
    registry: SchemaRegistry | None,
    keeping: TopicPolicy = TopicPolicy.RECENT,
) -> Source:
    skew_ms = own.max_skew // timedelta(milliseconds=1)
    decoder = Decoder(skew_ms, isinstance(own, ContextSettings), own.mapping, registry)
    if own.mapping is None:
        return Source(Topic(topic, skew_ms), decoder, keeping)
    refusal = f"{topic} is read through a mapping, so only its own producer writes to it."
    return Source(Topic(topic, skew_ms, refusal), decoder, TopicPolicy.THEIRS)


def load_settings(
    flags: Mapping[str, Any], environment: Mapping[str, str], file: Path | None
) -> Settings:
    """Flags that are None were not given."""
    values = gather(flags, environment, file, Settings.model_fields)
    try:
        return Settings.model_validate(values)
    except ValidationError as error:
        faults = "\n".join(map(_explain, error.errors()))
        raise InvalidInputError(f"{file}: {faults}" if file else faults) from None


def _explain(fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] != "extra_forbidden":
        return f"{key}: " * bool(key) + str(fault["msg"]).removeprefix("Value error, ")
    sections: dict[str, type[BaseModel]] = {
        "graphs": GraphSettings,
        "contexts": ContextSettings,
        "erasures": ErasureSettings,
        "candidates": CandidateSettings,
        "in_flight": InFlightSettings,
        "tls": TlsSettings,
        "node_tls": NodeTlsSettings,
        "zookeeper_tls": ZooKeeperTlsSettings,
        "blends": BlendSettings,
        "experiments": ExperimentSettings,
    }
    section = sections.get(fault["loc"][0], Settings)
    known = (FieldMapping if "mapping" in fault["loc"][2:-1] else section).model_fields
    return f"{key} is not a setting. Known there: {', '.join(known)}."
