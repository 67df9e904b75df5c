from recservice.v1 import answers_pb2 as _answers_pb2
from recservice.v1 import catalog_pb2 as _catalog_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AffinityRequest(_message.Message):
    __slots__ = ("user", "context", "graph", "model", "accounts", "items", "measure")
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTS_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    MEASURE_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    graph: str
    model: str
    accounts: _containers.RepeatedScalarFieldContainer[str]
    items: _containers.RepeatedScalarFieldContainer[str]
    measure: _answers_pb2.Measure
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., graph: _Optional[str] = ..., model: _Optional[str] = ..., accounts: _Optional[_Iterable[str]] = ..., items: _Optional[_Iterable[str]] = ..., measure: _Optional[_Union[_answers_pb2.Measure, str]] = ...) -> None: ...

class AffinityResponse(_message.Message):
    __slots__ = ("scores", "basis")
    SCORES_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    scores: _containers.RepeatedScalarFieldContainer[float]
    basis: _answers_pb2.Basis
    def __init__(self, scores: _Optional[_Iterable[float]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ...) -> None: ...

class CommunityVectorRequest(_message.Message):
    __slots__ = ("user", "context", "graph", "model", "account", "item")
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ACCOUNT_FIELD_NUMBER: _ClassVar[int]
    ITEM_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    graph: str
    model: str
    account: str
    item: str
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., graph: _Optional[str] = ..., model: _Optional[str] = ..., account: _Optional[str] = ..., item: _Optional[str] = ...) -> None: ...

class CommunityVectorResponse(_message.Message):
    __slots__ = ("results", "basis")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[_answers_pb2.CommunityWeight]
    basis: _answers_pb2.Basis
    def __init__(self, results: _Optional[_Iterable[_Union[_answers_pb2.CommunityWeight, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ...) -> None: ...

class DescribeCommunityRequest(_message.Message):
    __slots__ = ("community", "limit", "graph", "model", "filter")
    COMMUNITY_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    community: int
    limit: int
    graph: str
    model: str
    filter: _catalog_pb2.Filter
    def __init__(self, community: _Optional[int] = ..., limit: _Optional[int] = ..., graph: _Optional[str] = ..., model: _Optional[str] = ..., filter: _Optional[_Union[_catalog_pb2.Filter, _Mapping]] = ...) -> None: ...

class DescribeCommunityResponse(_message.Message):
    __slots__ = ("members", "basis", "accounts", "items")
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    ACCOUNTS_FIELD_NUMBER: _ClassVar[int]
    ITEMS_FIELD_NUMBER: _ClassVar[int]
    members: int
    basis: _answers_pb2.Basis
    accounts: _containers.RepeatedCompositeFieldContainer[Leader]
    items: _containers.RepeatedCompositeFieldContainer[Leader]
    def __init__(self, members: _Optional[int] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ..., accounts: _Optional[_Iterable[_Union[Leader, _Mapping]]] = ..., items: _Optional[_Iterable[_Union[Leader, _Mapping]]] = ...) -> None: ...

class Leader(_message.Message):
    __slots__ = ("id", "weight", "author")
    ID_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    AUTHOR_FIELD_NUMBER: _ClassVar[int]
    id: str
    weight: float
    author: str
    def __init__(self, id: _Optional[str] = ..., weight: _Optional[float] = ..., author: _Optional[str] = ...) -> None: ...
