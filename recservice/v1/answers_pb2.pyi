import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Algorithm(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ALGORITHM_UNSPECIFIED: _ClassVar[Algorithm]
    ALGORITHM_SALSA: _ClassVar[Algorithm]
    ALGORITHM_PAGERANK: _ClassVar[Algorithm]
    ALGORITHM_SIMILAR_TO_FOLLOWINGS: _ClassVar[Algorithm]
    ALGORITHM_COMMON_NEIGHBOURS: _ClassVar[Algorithm]
    ALGORITHM_CLOSURE: _ClassVar[Algorithm]
    ALGORITHM_INFLUENCERS: _ClassVar[Algorithm]
    ALGORITHM_COMMUNITIES: _ClassVar[Algorithm]
    ALGORITHM_RANKER: _ClassVar[Algorithm]
    ALGORITHM_SHARED_USERS: _ClassVar[Algorithm]

class Measure(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    MEASURE_UNSPECIFIED: _ClassVar[Measure]
    MEASURE_COSINE: _ClassVar[Measure]
    MEASURE_JACCARD: _ClassVar[Measure]
    MEASURE_DOT: _ClassVar[Measure]
ALGORITHM_UNSPECIFIED: Algorithm
ALGORITHM_SALSA: Algorithm
ALGORITHM_PAGERANK: Algorithm
ALGORITHM_SIMILAR_TO_FOLLOWINGS: Algorithm
ALGORITHM_COMMON_NEIGHBOURS: Algorithm
ALGORITHM_CLOSURE: Algorithm
ALGORITHM_INFLUENCERS: Algorithm
ALGORITHM_COMMUNITIES: Algorithm
ALGORITHM_RANKER: Algorithm
ALGORITHM_SHARED_USERS: Algorithm
MEASURE_UNSPECIFIED: Measure
MEASURE_COSINE: Measure
MEASURE_JACCARD: Measure
MEASURE_DOT: Measure

class CommunityWeight(_message.Message):
    __slots__ = ("community", "weight")
    COMMUNITY_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    community: int
    weight: float
    def __init__(self, community: _Optional[int] = ..., weight: _Optional[float] = ...) -> None: ...

class Blended(_message.Message):
    __slots__ = ("blend", "failures")
    BLEND_FIELD_NUMBER: _ClassVar[int]
    FAILURES_FIELD_NUMBER: _ClassVar[int]
    blend: str
    failures: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, blend: _Optional[str] = ..., failures: _Optional[_Iterable[str]] = ...) -> None: ...

class Proof(_message.Message):
    __slots__ = ("user", "action", "time")
    USER_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    user: str
    action: str
    time: _timestamp_pb2.Timestamp
    def __init__(self, user: _Optional[str] = ..., action: _Optional[str] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class Basis(_message.Message):
    __slots__ = ("snapshot", "fresh_as_of", "newest_event", "horizon")
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    FRESH_AS_OF_FIELD_NUMBER: _ClassVar[int]
    NEWEST_EVENT_FIELD_NUMBER: _ClassVar[int]
    HORIZON_FIELD_NUMBER: _ClassVar[int]
    snapshot: int
    fresh_as_of: _timestamp_pb2.Timestamp
    newest_event: _timestamp_pb2.Timestamp
    horizon: _timestamp_pb2.Timestamp
    def __init__(self, snapshot: _Optional[int] = ..., fresh_as_of: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., newest_event: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., horizon: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...
