import datetime

from google.protobuf import duration_pb2 as _duration_pb2
from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class NodeState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    NODE_STATE_UNSPECIFIED: _ClassVar[NodeState]
    NODE_STATE_STARTING: _ClassVar[NodeState]
    NODE_STATE_FRESH: _ClassVar[NodeState]
    NODE_STATE_BEHIND: _ClassVar[NodeState]
    NODE_STATE_CUT_OFF: _ClassVar[NodeState]
    NODE_STATE_SILENT: _ClassVar[NodeState]
NODE_STATE_UNSPECIFIED: NodeState
NODE_STATE_STARTING: NodeState
NODE_STATE_FRESH: NodeState
NODE_STATE_BEHIND: NodeState
NODE_STATE_CUT_OFF: NodeState
NODE_STATE_SILENT: NodeState

class StatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StatusResponse(_message.Message):
    __slots__ = ("ready", "waiting_for", "problems", "release", "snapshot", "graphs", "cluster", "follows", "erasures", "catalog", "backtests")
    READY_FIELD_NUMBER: _ClassVar[int]
    WAITING_FOR_FIELD_NUMBER: _ClassVar[int]
    PROBLEMS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    GRAPHS_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    FOLLOWS_FIELD_NUMBER: _ClassVar[int]
    ERASURES_FIELD_NUMBER: _ClassVar[int]
    CATALOG_FIELD_NUMBER: _ClassVar[int]
    BACKTESTS_FIELD_NUMBER: _ClassVar[int]
    ready: bool
    waiting_for: _containers.RepeatedScalarFieldContainer[str]
    problems: _containers.RepeatedScalarFieldContainer[str]
    release: str
    snapshot: SnapshotStatus
    graphs: _containers.RepeatedCompositeFieldContainer[GraphStatus]
    cluster: ClusterStatus
    follows: _containers.RepeatedCompositeFieldContainer[FollowsStatus]
    erasures: ErasuresStatus
    catalog: _containers.RepeatedCompositeFieldContainer[CatalogStatus]
    backtests: _containers.RepeatedCompositeFieldContainer[BacktestStatus]
    def __init__(self, ready: _Optional[bool] = ..., waiting_for: _Optional[_Iterable[str]] = ..., problems: _Optional[_Iterable[str]] = ..., release: _Optional[str] = ..., snapshot: _Optional[_Union[SnapshotStatus, _Mapping]] = ..., graphs: _Optional[_Iterable[_Union[GraphStatus, _Mapping]]] = ..., cluster: _Optional[_Union[ClusterStatus, _Mapping]] = ..., follows: _Optional[_Iterable[_Union[FollowsStatus, _Mapping]]] = ..., erasures: _Optional[_Union[ErasuresStatus, _Mapping]] = ..., catalog: _Optional[_Iterable[_Union[CatalogStatus, _Mapping]]] = ..., backtests: _Optional[_Iterable[_Union[BacktestStatus, _Mapping]]] = ...) -> None: ...

class BacktestStatus(_message.Message):
    __slots__ = ("name", "fraction_done")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FRACTION_DONE_FIELD_NUMBER: _ClassVar[int]
    name: str
    fraction_done: float
    def __init__(self, name: _Optional[str] = ..., fraction_done: _Optional[float] = ...) -> None: ...

class ClusterStatus(_message.Message):
    __slots__ = ("name", "replicas", "nodes")
    NAME_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    NODES_FIELD_NUMBER: _ClassVar[int]
    name: str
    replicas: int
    nodes: _containers.RepeatedCompositeFieldContainer[NodeStatus]
    def __init__(self, name: _Optional[str] = ..., replicas: _Optional[int] = ..., nodes: _Optional[_Iterable[_Union[NodeStatus, _Mapping]]] = ...) -> None: ...

class NodeStatus(_message.Message):
    __slots__ = ("address", "zone", "host", "state", "draining", "partitions", "leases", "snapshot", "release", "whole")
    ADDRESS_FIELD_NUMBER: _ClassVar[int]
    ZONE_FIELD_NUMBER: _ClassVar[int]
    HOST_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    DRAINING_FIELD_NUMBER: _ClassVar[int]
    PARTITIONS_FIELD_NUMBER: _ClassVar[int]
    LEASES_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    WHOLE_FIELD_NUMBER: _ClassVar[int]
    address: str
    zone: str
    host: str
    state: NodeState
    draining: bool
    partitions: _containers.RepeatedScalarFieldContainer[int]
    leases: _containers.RepeatedScalarFieldContainer[int]
    snapshot: int
    release: str
    whole: bool
    def __init__(self, address: _Optional[str] = ..., zone: _Optional[str] = ..., host: _Optional[str] = ..., state: _Optional[_Union[NodeState, str]] = ..., draining: _Optional[bool] = ..., partitions: _Optional[_Iterable[int]] = ..., leases: _Optional[_Iterable[int]] = ..., snapshot: _Optional[int] = ..., release: _Optional[str] = ..., whole: _Optional[bool] = ...) -> None: ...

class SnapshotStatus(_message.Message):
    __slots__ = ("version", "created", "partitions", "contexts", "derived")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    CREATED_FIELD_NUMBER: _ClassVar[int]
    PARTITIONS_FIELD_NUMBER: _ClassVar[int]
    CONTEXTS_FIELD_NUMBER: _ClassVar[int]
    DERIVED_FIELD_NUMBER: _ClassVar[int]
    version: int
    created: _timestamp_pb2.Timestamp
    partitions: int
    contexts: _containers.RepeatedCompositeFieldContainer[ContextStatus]
    derived: _containers.RepeatedCompositeFieldContainer[DerivedStatus]
    def __init__(self, version: _Optional[int] = ..., created: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., partitions: _Optional[int] = ..., contexts: _Optional[_Iterable[_Union[ContextStatus, _Mapping]]] = ..., derived: _Optional[_Iterable[_Union[DerivedStatus, _Mapping]]] = ...) -> None: ...

class DerivedStatus(_message.Message):
    __slots__ = ("kind", "name", "built_in", "stale", "size_bytes")
    KIND_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    BUILT_IN_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    kind: str
    name: str
    built_in: int
    stale: bool
    size_bytes: int
    def __init__(self, kind: _Optional[str] = ..., name: _Optional[str] = ..., built_in: _Optional[int] = ..., stale: _Optional[bool] = ..., size_bytes: _Optional[int] = ...) -> None: ...

class ContextStatus(_message.Message):
    __slots__ = ("name", "users", "edges", "size_bytes", "built_in")
    NAME_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    EDGES_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    BUILT_IN_FIELD_NUMBER: _ClassVar[int]
    name: str
    users: int
    edges: int
    size_bytes: int
    built_in: int
    def __init__(self, name: _Optional[str] = ..., users: _Optional[int] = ..., edges: _Optional[int] = ..., size_bytes: _Optional[int] = ..., built_in: _Optional[int] = ...) -> None: ...

class FollowsStatus(_message.Message):
    __slots__ = ("context", "topic", "as_of", "excluding", "changes", "fresh_as_of", "max_changes", "too_old", "lag", "max_skew", "bad_records", "gaps", "size_bytes", "gap_count", "dated_ahead")
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    TOPIC_FIELD_NUMBER: _ClassVar[int]
    AS_OF_FIELD_NUMBER: _ClassVar[int]
    EXCLUDING_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    FRESH_AS_OF_FIELD_NUMBER: _ClassVar[int]
    MAX_CHANGES_FIELD_NUMBER: _ClassVar[int]
    TOO_OLD_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    MAX_SKEW_FIELD_NUMBER: _ClassVar[int]
    BAD_RECORDS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    GAP_COUNT_FIELD_NUMBER: _ClassVar[int]
    DATED_AHEAD_FIELD_NUMBER: _ClassVar[int]
    context: str
    topic: str
    as_of: _timestamp_pb2.Timestamp
    excluding: bool
    changes: int
    fresh_as_of: _timestamp_pb2.Timestamp
    max_changes: int
    too_old: int
    lag: int
    max_skew: _duration_pb2.Duration
    bad_records: int
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    size_bytes: int
    gap_count: int
    dated_ahead: int
    def __init__(self, context: _Optional[str] = ..., topic: _Optional[str] = ..., as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., excluding: _Optional[bool] = ..., changes: _Optional[int] = ..., fresh_as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., max_changes: _Optional[int] = ..., too_old: _Optional[int] = ..., lag: _Optional[int] = ..., max_skew: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., bad_records: _Optional[int] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., size_bytes: _Optional[int] = ..., gap_count: _Optional[int] = ..., dated_ahead: _Optional[int] = ...) -> None: ...

class CatalogStatus(_message.Message):
    __slots__ = ("name", "topic", "records", "max_records", "size_bytes", "fresh_as_of", "lag", "horizon", "hides_unknown", "bad_records", "gaps", "gap_count", "dated_ahead", "max_skew")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TOPIC_FIELD_NUMBER: _ClassVar[int]
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    MAX_RECORDS_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    FRESH_AS_OF_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    HORIZON_FIELD_NUMBER: _ClassVar[int]
    HIDES_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    BAD_RECORDS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    GAP_COUNT_FIELD_NUMBER: _ClassVar[int]
    DATED_AHEAD_FIELD_NUMBER: _ClassVar[int]
    MAX_SKEW_FIELD_NUMBER: _ClassVar[int]
    name: str
    topic: str
    records: int
    max_records: int
    size_bytes: int
    fresh_as_of: _timestamp_pb2.Timestamp
    lag: int
    horizon: _timestamp_pb2.Timestamp
    hides_unknown: bool
    bad_records: int
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    gap_count: int
    dated_ahead: int
    max_skew: _duration_pb2.Duration
    def __init__(self, name: _Optional[str] = ..., topic: _Optional[str] = ..., records: _Optional[int] = ..., max_records: _Optional[int] = ..., size_bytes: _Optional[int] = ..., fresh_as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., lag: _Optional[int] = ..., horizon: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., hides_unknown: _Optional[bool] = ..., bad_records: _Optional[int] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., gap_count: _Optional[int] = ..., dated_ahead: _Optional[int] = ..., max_skew: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ...) -> None: ...

class ErasuresStatus(_message.Message):
    __slots__ = ("topic", "users", "items", "fresh_as_of", "lag", "bad_records", "gaps", "gap_count")
    TOPIC_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    FRESH_AS_OF_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    BAD_RECORDS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    GAP_COUNT_FIELD_NUMBER: _ClassVar[int]
    topic: str
    users: int
    items: int
    fresh_as_of: _timestamp_pb2.Timestamp
    lag: int
    bad_records: int
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    gap_count: int
    def __init__(self, topic: _Optional[str] = ..., users: _Optional[int] = ..., items: _Optional[int] = ..., fresh_as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., lag: _Optional[int] = ..., bad_records: _Optional[int] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., gap_count: _Optional[int] = ...) -> None: ...

class GraphStatus(_message.Message):
    __slots__ = ("name", "topic", "events", "segments", "size_bytes", "fresh_as_of", "newest_event", "horizon", "lag", "max_skew", "bad_records", "gaps", "vectors_size_bytes", "position", "gap_count", "dated_ahead")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TOPIC_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    FRESH_AS_OF_FIELD_NUMBER: _ClassVar[int]
    NEWEST_EVENT_FIELD_NUMBER: _ClassVar[int]
    HORIZON_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    MAX_SKEW_FIELD_NUMBER: _ClassVar[int]
    BAD_RECORDS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    VECTORS_SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    GAP_COUNT_FIELD_NUMBER: _ClassVar[int]
    DATED_AHEAD_FIELD_NUMBER: _ClassVar[int]
    name: str
    topic: str
    events: int
    segments: int
    size_bytes: int
    fresh_as_of: _timestamp_pb2.Timestamp
    newest_event: _timestamp_pb2.Timestamp
    horizon: _timestamp_pb2.Timestamp
    lag: int
    max_skew: _duration_pb2.Duration
    bad_records: int
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    vectors_size_bytes: int
    position: int
    gap_count: int
    dated_ahead: int
    def __init__(self, name: _Optional[str] = ..., topic: _Optional[str] = ..., events: _Optional[int] = ..., segments: _Optional[int] = ..., size_bytes: _Optional[int] = ..., fresh_as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., newest_event: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., horizon: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., lag: _Optional[int] = ..., max_skew: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., bad_records: _Optional[int] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., vectors_size_bytes: _Optional[int] = ..., position: _Optional[int] = ..., gap_count: _Optional[int] = ..., dated_ahead: _Optional[int] = ...) -> None: ...

class Gap(_message.Message):
    __slots__ = ("partition", "wanted_offset", "resumed_offset", "noticed")
    PARTITION_FIELD_NUMBER: _ClassVar[int]
    WANTED_OFFSET_FIELD_NUMBER: _ClassVar[int]
    RESUMED_OFFSET_FIELD_NUMBER: _ClassVar[int]
    NOTICED_FIELD_NUMBER: _ClassVar[int]
    partition: int
    wanted_offset: int
    resumed_offset: int
    noticed: _timestamp_pb2.Timestamp
    def __init__(self, partition: _Optional[int] = ..., wanted_offset: _Optional[int] = ..., resumed_offset: _Optional[int] = ..., noticed: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class ListBadRecordsRequest(_message.Message):
    __slots__ = ("graph", "limit", "context", "erasures", "catalog")
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    ERASURES_FIELD_NUMBER: _ClassVar[int]
    CATALOG_FIELD_NUMBER: _ClassVar[int]
    graph: str
    limit: int
    context: str
    erasures: bool
    catalog: str
    def __init__(self, graph: _Optional[str] = ..., limit: _Optional[int] = ..., context: _Optional[str] = ..., erasures: _Optional[bool] = ..., catalog: _Optional[str] = ...) -> None: ...

class ListBadRecordsResponse(_message.Message):
    __slots__ = ("records",)
    RECORDS_FIELD_NUMBER: _ClassVar[int]
    records: _containers.RepeatedCompositeFieldContainer[BadRecord]
    def __init__(self, records: _Optional[_Iterable[_Union[BadRecord, _Mapping]]] = ...) -> None: ...

class BadRecord(_message.Message):
    __slots__ = ("partition", "offset", "reason", "value", "noticed")
    PARTITION_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    NOTICED_FIELD_NUMBER: _ClassVar[int]
    partition: int
    offset: int
    reason: str
    value: bytes
    noticed: _timestamp_pb2.Timestamp
    def __init__(self, partition: _Optional[int] = ..., offset: _Optional[int] = ..., reason: _Optional[str] = ..., value: _Optional[bytes] = ..., noticed: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...
