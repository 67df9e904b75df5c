import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from recservice.v1 import catalog_pb2 as _catalog_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Event(_message.Message):
    __slots__ = ("user", "item", "action", "time", "retract")
    USER_FIELD_NUMBER: _ClassVar[int]
    ITEM_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    RETRACT_FIELD_NUMBER: _ClassVar[int]
    user: str
    item: str
    action: str
    time: _timestamp_pb2.Timestamp
    retract: bool
    def __init__(self, user: _Optional[str] = ..., item: _Optional[str] = ..., action: _Optional[str] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., retract: _Optional[bool] = ...) -> None: ...

class Follow(_message.Message):
    __slots__ = ("user", "influencer", "time", "retract", "weight")
    USER_FIELD_NUMBER: _ClassVar[int]
    INFLUENCER_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    RETRACT_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    user: str
    influencer: str
    time: _timestamp_pb2.Timestamp
    retract: bool
    weight: float
    def __init__(self, user: _Optional[str] = ..., influencer: _Optional[str] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., retract: _Optional[bool] = ..., weight: _Optional[float] = ...) -> None: ...

class PublishRequest(_message.Message):
    __slots__ = ("events", "graph", "wait", "follows", "context", "items", "accounts", "catalog")
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    FOLLOWS_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTS_FIELD_NUMBER: _ClassVar[int]
    CATALOG_FIELD_NUMBER: _ClassVar[int]
    events: _containers.RepeatedCompositeFieldContainer[Event]
    graph: str
    wait: bool
    follows: _containers.RepeatedCompositeFieldContainer[Follow]
    context: str
    items: _containers.RepeatedCompositeFieldContainer[_catalog_pb2.ItemRecord]
    accounts: _containers.RepeatedCompositeFieldContainer[_catalog_pb2.AccountRecord]
    catalog: str
    def __init__(self, events: _Optional[_Iterable[_Union[Event, _Mapping]]] = ..., graph: _Optional[str] = ..., wait: _Optional[bool] = ..., follows: _Optional[_Iterable[_Union[Follow, _Mapping]]] = ..., context: _Optional[str] = ..., items: _Optional[_Iterable[_Union[_catalog_pb2.ItemRecord, _Mapping]]] = ..., accounts: _Optional[_Iterable[_Union[_catalog_pb2.AccountRecord, _Mapping]]] = ..., catalog: _Optional[str] = ...) -> None: ...

class PublishResponse(_message.Message):
    __slots__ = ("count", "dated_ahead", "too_old")
    COUNT_FIELD_NUMBER: _ClassVar[int]
    DATED_AHEAD_FIELD_NUMBER: _ClassVar[int]
    TOO_OLD_FIELD_NUMBER: _ClassVar[int]
    count: int
    dated_ahead: int
    too_old: int
    def __init__(self, count: _Optional[int] = ..., dated_ahead: _Optional[int] = ..., too_old: _Optional[int] = ...) -> None: ...

class Erasure(_message.Message):
    __slots__ = ("user", "item")
    USER_FIELD_NUMBER: _ClassVar[int]
    ITEM_FIELD_NUMBER: _ClassVar[int]
    user: str
    item: str
    def __init__(self, user: _Optional[str] = ..., item: _Optional[str] = ...) -> None: ...

class EraseRequest(_message.Message):
    __slots__ = ("users", "items", "wait")
    USERS_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    users: _containers.RepeatedScalarFieldContainer[str]
    items: _containers.RepeatedScalarFieldContainer[str]
    wait: bool
    def __init__(self, users: _Optional[_Iterable[str]] = ..., items: _Optional[_Iterable[str]] = ..., wait: _Optional[bool] = ...) -> None: ...

class EraseResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
