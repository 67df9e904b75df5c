import datetime

from google.protobuf import duration_pb2 as _duration_pb2
from google.protobuf import timestamp_pb2 as _timestamp_pb2
from recservice.v1 import answers_pb2 as _answers_pb2
from recservice.v1 import status_pb2 as _status_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Who(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    WHO_UNSPECIFIED: _ClassVar[Who]
    WHO_INFLUENCER: _ClassVar[Who]
    WHO_USER: _ClassVar[Who]
    WHO_ANYONE: _ClassVar[Who]

class Format(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FORMAT_UNSPECIFIED: _ClassVar[Format]
    FORMAT_JSON: _ClassVar[Format]
    FORMAT_PROTOBUF: _ClassVar[Format]
WHO_UNSPECIFIED: Who
WHO_INFLUENCER: Who
WHO_USER: Who
WHO_ANYONE: Who
FORMAT_UNSPECIFIED: Format
FORMAT_JSON: Format
FORMAT_PROTOBUF: Format

class StandingQuery(_message.Message):
    __slots__ = ("name", "context", "trigger", "min_influencers", "window", "require", "skip_seen", "output")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    TRIGGER_FIELD_NUMBER: _ClassVar[int]
    MIN_INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    WINDOW_FIELD_NUMBER: _ClassVar[int]
    REQUIRE_FIELD_NUMBER: _ClassVar[int]
    SKIP_SEEN_FIELD_NUMBER: _ClassVar[int]
    OUTPUT_FIELD_NUMBER: _ClassVar[int]
    name: str
    context: str
    trigger: Trigger
    min_influencers: int
    window: _duration_pb2.Duration
    require: _containers.RepeatedCompositeFieldContainer[Requirement]
    skip_seen: bool
    output: Output
    def __init__(self, name: _Optional[str] = ..., context: _Optional[str] = ..., trigger: _Optional[_Union[Trigger, _Mapping]] = ..., min_influencers: _Optional[int] = ..., window: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., require: _Optional[_Iterable[_Union[Requirement, _Mapping]]] = ..., skip_seen: _Optional[bool] = ..., output: _Optional[_Union[Output, _Mapping]] = ...) -> None: ...

class Trigger(_message.Message):
    __slots__ = ("who", "actions", "graph")
    WHO_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    who: Who
    actions: _containers.RepeatedScalarFieldContainer[str]
    graph: str
    def __init__(self, who: _Optional[_Union[Who, str]] = ..., actions: _Optional[_Iterable[str]] = ..., graph: _Optional[str] = ...) -> None: ...

class Requirement(_message.Message):
    __slots__ = ("who", "actions", "graph")
    WHO_FIELD_NUMBER: _ClassVar[int]
    ACTIONS_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    who: Who
    actions: _containers.RepeatedScalarFieldContainer[str]
    graph: str
    def __init__(self, who: _Optional[_Union[Who, str]] = ..., actions: _Optional[_Iterable[str]] = ..., graph: _Optional[str] = ...) -> None: ...

class Output(_message.Message):
    __slots__ = ("format", "topic")
    FORMAT_FIELD_NUMBER: _ClassVar[int]
    TOPIC_FIELD_NUMBER: _ClassVar[int]
    format: Format
    topic: str
    def __init__(self, format: _Optional[_Union[Format, str]] = ..., topic: _Optional[str] = ...) -> None: ...

class Candidate(_message.Message):
    __slots__ = ("id", "query", "user", "item", "influencers", "time", "count")
    ID_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    ITEM_FIELD_NUMBER: _ClassVar[int]
    INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    id: str
    query: str
    user: str
    item: str
    influencers: _containers.RepeatedCompositeFieldContainer[_answers_pb2.Proof]
    time: _timestamp_pb2.Timestamp
    count: int
    def __init__(self, id: _Optional[str] = ..., query: _Optional[str] = ..., user: _Optional[str] = ..., item: _Optional[str] = ..., influencers: _Optional[_Iterable[_Union[_answers_pb2.Proof, _Mapping]]] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., count: _Optional[int] = ...) -> None: ...

class Registration(_message.Message):
    __slots__ = ("query", "registered", "events_seen", "candidates_emitted", "lag")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    REGISTERED_FIELD_NUMBER: _ClassVar[int]
    EVENTS_SEEN_FIELD_NUMBER: _ClassVar[int]
    CANDIDATES_EMITTED_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    query: StandingQuery
    registered: _timestamp_pb2.Timestamp
    events_seen: int
    candidates_emitted: int
    lag: int
    def __init__(self, query: _Optional[_Union[StandingQuery, _Mapping]] = ..., registered: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., events_seen: _Optional[int] = ..., candidates_emitted: _Optional[int] = ..., lag: _Optional[int] = ...) -> None: ...

class AddStandingQueryRequest(_message.Message):
    __slots__ = ("query", "replace")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    REPLACE_FIELD_NUMBER: _ClassVar[int]
    query: StandingQuery
    replace: bool
    def __init__(self, query: _Optional[_Union[StandingQuery, _Mapping]] = ..., replace: _Optional[bool] = ...) -> None: ...

class AddStandingQueryResponse(_message.Message):
    __slots__ = ("registration", "changed")
    REGISTRATION_FIELD_NUMBER: _ClassVar[int]
    CHANGED_FIELD_NUMBER: _ClassVar[int]
    registration: Registration
    changed: bool
    def __init__(self, registration: _Optional[_Union[Registration, _Mapping]] = ..., changed: _Optional[bool] = ...) -> None: ...

class GetStandingQueryRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class GetStandingQueryResponse(_message.Message):
    __slots__ = ("registration",)
    REGISTRATION_FIELD_NUMBER: _ClassVar[int]
    registration: Registration
    def __init__(self, registration: _Optional[_Union[Registration, _Mapping]] = ...) -> None: ...

class ListStandingQueriesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListStandingQueriesResponse(_message.Message):
    __slots__ = ("registrations",)
    REGISTRATIONS_FIELD_NUMBER: _ClassVar[int]
    registrations: _containers.RepeatedCompositeFieldContainer[Registration]
    def __init__(self, registrations: _Optional[_Iterable[_Union[Registration, _Mapping]]] = ...) -> None: ...

class RemoveStandingQueryRequest(_message.Message):
    __slots__ = ("name",)
    NAME_FIELD_NUMBER: _ClassVar[int]
    name: str
    def __init__(self, name: _Optional[str] = ...) -> None: ...

class RemoveStandingQueryResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SubscribeRequest(_message.Message):
    __slots__ = ("name", "cursor", "only_new", "stop_at_end")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    ONLY_NEW_FIELD_NUMBER: _ClassVar[int]
    STOP_AT_END_FIELD_NUMBER: _ClassVar[int]
    name: str
    cursor: str
    only_new: bool
    stop_at_end: bool
    def __init__(self, name: _Optional[str] = ..., cursor: _Optional[str] = ..., only_new: _Optional[bool] = ..., stop_at_end: _Optional[bool] = ...) -> None: ...

class SubscribeResponse(_message.Message):
    __slots__ = ("candidates", "next_cursor", "gaps")
    CANDIDATES_FIELD_NUMBER: _ClassVar[int]
    NEXT_CURSOR_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    candidates: _containers.RepeatedCompositeFieldContainer[Candidate]
    next_cursor: str
    gaps: _containers.RepeatedCompositeFieldContainer[_status_pb2.Gap]
    def __init__(self, candidates: _Optional[_Iterable[_Union[Candidate, _Mapping]]] = ..., next_cursor: _Optional[str] = ..., gaps: _Optional[_Iterable[_Union[_status_pb2.Gap, _Mapping]]] = ...) -> None: ...

class BacktestRequest(_message.Message):
    __slots__ = ("query", "limit")
    QUERY_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    query: StandingQuery
    limit: int
    def __init__(self, query: _Optional[_Union[StandingQuery, _Mapping]] = ..., limit: _Optional[int] = ...) -> None: ...

class BacktestResponse(_message.Message):
    __slots__ = ("candidates", "users", "events", "periods", "period", "median_per_user", "p99_per_user", "busiest_users", "examples")
    CANDIDATES_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    PERIODS_FIELD_NUMBER: _ClassVar[int]
    PERIOD_FIELD_NUMBER: _ClassVar[int]
    MEDIAN_PER_USER_FIELD_NUMBER: _ClassVar[int]
    P99_PER_USER_FIELD_NUMBER: _ClassVar[int]
    BUSIEST_USERS_FIELD_NUMBER: _ClassVar[int]
    EXAMPLES_FIELD_NUMBER: _ClassVar[int]
    candidates: int
    users: int
    events: int
    periods: _containers.RepeatedCompositeFieldContainer[Period]
    period: _duration_pb2.Duration
    median_per_user: int
    p99_per_user: int
    busiest_users: _containers.RepeatedCompositeFieldContainer[UserCount]
    examples: _containers.RepeatedCompositeFieldContainer[Candidate]
    def __init__(self, candidates: _Optional[int] = ..., users: _Optional[int] = ..., events: _Optional[int] = ..., periods: _Optional[_Iterable[_Union[Period, _Mapping]]] = ..., period: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., median_per_user: _Optional[int] = ..., p99_per_user: _Optional[int] = ..., busiest_users: _Optional[_Iterable[_Union[UserCount, _Mapping]]] = ..., examples: _Optional[_Iterable[_Union[Candidate, _Mapping]]] = ...) -> None: ...

class Period(_message.Message):
    __slots__ = ("start", "candidates")
    START_FIELD_NUMBER: _ClassVar[int]
    CANDIDATES_FIELD_NUMBER: _ClassVar[int]
    start: _timestamp_pb2.Timestamp
    candidates: int
    def __init__(self, start: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., candidates: _Optional[int] = ...) -> None: ...

class UserCount(_message.Message):
    __slots__ = ("user", "candidates")
    USER_FIELD_NUMBER: _ClassVar[int]
    CANDIDATES_FIELD_NUMBER: _ClassVar[int]
    user: str
    candidates: int
    def __init__(self, user: _Optional[str] = ..., candidates: _Optional[int] = ...) -> None: ...
