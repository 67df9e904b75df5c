import datetime

from google.protobuf import duration_pb2 as _duration_pb2
from google.protobuf import timestamp_pb2 as _timestamp_pb2
from recservice.v1 import answers_pb2 as _answers_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Audience(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    AUDIENCE_UNSPECIFIED: _ClassVar[Audience]
    AUDIENCE_EVERYONE: _ClassVar[Audience]
    AUDIENCE_FOLLOWERS: _ClassVar[Audience]

class Reason(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    REASON_UNSPECIFIED: _ClassVar[Reason]
    REASON_USER_ERASED: _ClassVar[Reason]
    REASON_USER_HIDDEN: _ClassVar[Reason]
    REASON_ERASED: _ClassVar[Reason]
    REASON_HIDDEN: _ClassVar[Reason]
    REASON_NO_RECORD: _ClassVar[Reason]
    REASON_AUTHOR_ERASED: _ClassVar[Reason]
    REASON_AUTHOR_HIDDEN: _ClassVar[Reason]
    REASON_EXCLUDED_BY_USER: _ClassVar[Reason]
    REASON_EXCLUDES_USER: _ClassVar[Reason]
    REASON_FOLLOWERS_ONLY: _ClassVar[Reason]
AUDIENCE_UNSPECIFIED: Audience
AUDIENCE_EVERYONE: Audience
AUDIENCE_FOLLOWERS: Audience
REASON_UNSPECIFIED: Reason
REASON_USER_ERASED: Reason
REASON_USER_HIDDEN: Reason
REASON_ERASED: Reason
REASON_HIDDEN: Reason
REASON_NO_RECORD: Reason
REASON_AUTHOR_ERASED: Reason
REASON_AUTHOR_HIDDEN: Reason
REASON_EXCLUDED_BY_USER: Reason
REASON_EXCLUDES_USER: Reason
REASON_FOLLOWERS_ONLY: Reason

class ItemRecord(_message.Message):
    __slots__ = ("id", "author", "created", "tags", "audience", "hidden", "time")
    ID_FIELD_NUMBER: _ClassVar[int]
    AUTHOR_FIELD_NUMBER: _ClassVar[int]
    CREATED_FIELD_NUMBER: _ClassVar[int]
    TAGS_FIELD_NUMBER: _ClassVar[int]
    AUDIENCE_FIELD_NUMBER: _ClassVar[int]
    HIDDEN_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    id: str
    author: str
    created: _timestamp_pb2.Timestamp
    tags: _containers.RepeatedScalarFieldContainer[str]
    audience: Audience
    hidden: bool
    time: _timestamp_pb2.Timestamp
    def __init__(self, id: _Optional[str] = ..., author: _Optional[str] = ..., created: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., tags: _Optional[_Iterable[str]] = ..., audience: _Optional[_Union[Audience, str]] = ..., hidden: _Optional[bool] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class AccountRecord(_message.Message):
    __slots__ = ("id", "hidden", "time", "unlisted")
    ID_FIELD_NUMBER: _ClassVar[int]
    HIDDEN_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    UNLISTED_FIELD_NUMBER: _ClassVar[int]
    id: str
    hidden: bool
    time: _timestamp_pb2.Timestamp
    unlisted: bool
    def __init__(self, id: _Optional[str] = ..., hidden: _Optional[bool] = ..., time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., unlisted: _Optional[bool] = ...) -> None: ...

class Filter(_message.Message):
    __slots__ = ("any_tags", "all_tags", "no_tags", "max_age", "max_per_author")
    ANY_TAGS_FIELD_NUMBER: _ClassVar[int]
    ALL_TAGS_FIELD_NUMBER: _ClassVar[int]
    NO_TAGS_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    MAX_PER_AUTHOR_FIELD_NUMBER: _ClassVar[int]
    any_tags: _containers.RepeatedScalarFieldContainer[str]
    all_tags: _containers.RepeatedScalarFieldContainer[str]
    no_tags: _containers.RepeatedScalarFieldContainer[str]
    max_age: _duration_pb2.Duration
    max_per_author: int
    def __init__(self, any_tags: _Optional[_Iterable[str]] = ..., all_tags: _Optional[_Iterable[str]] = ..., no_tags: _Optional[_Iterable[str]] = ..., max_age: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., max_per_author: _Optional[int] = ...) -> None: ...

class CheckVisibilityRequest(_message.Message):
    __slots__ = ("user", "items", "accounts", "graph", "for_notifications")
    USER_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTS_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    FOR_NOTIFICATIONS_FIELD_NUMBER: _ClassVar[int]
    user: str
    items: _containers.RepeatedScalarFieldContainer[str]
    accounts: _containers.RepeatedScalarFieldContainer[str]
    graph: str
    for_notifications: bool
    def __init__(self, user: _Optional[str] = ..., items: _Optional[_Iterable[str]] = ..., accounts: _Optional[_Iterable[str]] = ..., graph: _Optional[str] = ..., for_notifications: _Optional[bool] = ...) -> None: ...

class CheckVisibilityResponse(_message.Message):
    __slots__ = ("results", "basis")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[VisibilityResult]
    basis: _answers_pb2.Basis
    def __init__(self, results: _Optional[_Iterable[_Union[VisibilityResult, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ...) -> None: ...

class VisibilityResult(_message.Message):
    __slots__ = ("item", "account", "visible", "reason", "context")
    ITEM_FIELD_NUMBER: _ClassVar[int]
    ACCOUNT_FIELD_NUMBER: _ClassVar[int]
    VISIBLE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    item: str
    account: str
    visible: bool
    reason: Reason
    context: str
    def __init__(self, item: _Optional[str] = ..., account: _Optional[str] = ..., visible: _Optional[bool] = ..., reason: _Optional[_Union[Reason, str]] = ..., context: _Optional[str] = ...) -> None: ...
