import datetime

from google.protobuf import duration_pb2 as _duration_pb2
from recservice.v1 import answers_pb2 as _answers_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Source(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SOURCE_UNSPECIFIED: _ClassVar[Source]
    SOURCE_ON_DEMAND: _ClassVar[Source]
    SOURCE_PRECOMPUTED: _ClassVar[Source]
SOURCE_UNSPECIFIED: Source
SOURCE_ON_DEMAND: Source
SOURCE_PRECOMPUTED: Source

class Walk(_message.Message):
    __slots__ = ("steps", "reset_probability", "min_visits", "max_follows")
    STEPS_FIELD_NUMBER: _ClassVar[int]
    RESET_PROBABILITY_FIELD_NUMBER: _ClassVar[int]
    MIN_VISITS_FIELD_NUMBER: _ClassVar[int]
    MAX_FOLLOWS_FIELD_NUMBER: _ClassVar[int]
    steps: int
    reset_probability: float
    min_visits: int
    max_follows: int
    def __init__(self, steps: _Optional[int] = ..., reset_probability: _Optional[float] = ..., min_visits: _Optional[int] = ..., max_follows: _Optional[int] = ...) -> None: ...

class Account(_message.Message):
    __slots__ = ("user", "count", "influencers", "score", "algorithm", "communities", "variant", "popular")
    USER_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    INFLUENCERS_FIELD_NUMBER: _ClassVar[int]
    SCORE_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    COMMUNITIES_FIELD_NUMBER: _ClassVar[int]
    VARIANT_FIELD_NUMBER: _ClassVar[int]
    POPULAR_FIELD_NUMBER: _ClassVar[int]
    user: str
    count: int
    influencers: _containers.RepeatedCompositeFieldContainer[_answers_pb2.Proof]
    score: float
    algorithm: _answers_pb2.Algorithm
    communities: _containers.RepeatedCompositeFieldContainer[_answers_pb2.CommunityWeight]
    variant: str
    popular: bool
    def __init__(self, user: _Optional[str] = ..., count: _Optional[int] = ..., influencers: _Optional[_Iterable[_Union[_answers_pb2.Proof, _Mapping]]] = ..., score: _Optional[float] = ..., algorithm: _Optional[_Union[_answers_pb2.Algorithm, str]] = ..., communities: _Optional[_Iterable[_Union[_answers_pb2.CommunityWeight, _Mapping]]] = ..., variant: _Optional[str] = ..., popular: _Optional[bool] = ...) -> None: ...

class CircleOfTrustRequest(_message.Message):
    __slots__ = ("user", "context", "limit", "seed", "walk", "users")
    class UsersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    WALK_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    limit: int
    seed: int
    walk: Walk
    users: _containers.ScalarMap[str, float]
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., limit: _Optional[int] = ..., seed: _Optional[int] = ..., walk: _Optional[_Union[Walk, _Mapping]] = ..., users: _Optional[_Mapping[str, float]] = ...) -> None: ...

class CircleOfTrustResponse(_message.Message):
    __slots__ = ("results", "basis", "truncated")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[Account]
    basis: _answers_pb2.Basis
    truncated: bool
    def __init__(self, results: _Optional[_Iterable[_Union[Account, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ..., truncated: _Optional[bool] = ...) -> None: ...

class WhoToFollowRequest(_message.Message):
    __slots__ = ("user", "context", "limit", "seed", "walk", "hubs", "proof_limit", "exclude", "cursor", "algorithm", "source", "model", "measure", "blend", "fallback", "active_within", "graph")
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    WALK_FIELD_NUMBER: _ClassVar[int]
    HUBS_FIELD_NUMBER: _ClassVar[int]
    PROOF_LIMIT_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    MEASURE_FIELD_NUMBER: _ClassVar[int]
    BLEND_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    ACTIVE_WITHIN_FIELD_NUMBER: _ClassVar[int]
    GRAPH_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    limit: int
    seed: int
    walk: Walk
    hubs: int
    proof_limit: int
    exclude: _containers.RepeatedScalarFieldContainer[str]
    cursor: str
    algorithm: _answers_pb2.Algorithm
    source: Source
    model: str
    measure: _answers_pb2.Measure
    blend: str
    fallback: bool
    active_within: _duration_pb2.Duration
    graph: str
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., limit: _Optional[int] = ..., seed: _Optional[int] = ..., walk: _Optional[_Union[Walk, _Mapping]] = ..., hubs: _Optional[int] = ..., proof_limit: _Optional[int] = ..., exclude: _Optional[_Iterable[str]] = ..., cursor: _Optional[str] = ..., algorithm: _Optional[_Union[_answers_pb2.Algorithm, str]] = ..., source: _Optional[_Union[Source, str]] = ..., model: _Optional[str] = ..., measure: _Optional[_Union[_answers_pb2.Measure, str]] = ..., blend: _Optional[str] = ..., fallback: _Optional[bool] = ..., active_within: _Optional[_Union[datetime.timedelta, _duration_pb2.Duration, _Mapping]] = ..., graph: _Optional[str] = ...) -> None: ...

class WhoToFollowResponse(_message.Message):
    __slots__ = ("results", "basis", "next_cursor", "truncated", "source", "blended")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    NEXT_CURSOR_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    BLENDED_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[Account]
    basis: _answers_pb2.Basis
    next_cursor: str
    truncated: bool
    source: Source
    blended: _answers_pb2.Blended
    def __init__(self, results: _Optional[_Iterable[_Union[Account, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ..., next_cursor: _Optional[str] = ..., truncated: _Optional[bool] = ..., source: _Optional[_Union[Source, str]] = ..., blended: _Optional[_Union[_answers_pb2.Blended, _Mapping]] = ...) -> None: ...

class SimilarUsersRequest(_message.Message):
    __slots__ = ("user", "context", "limit", "seed", "walk", "hubs", "proof_limit", "exclude", "cursor", "algorithm", "account", "model", "measure")
    USER_FIELD_NUMBER: _ClassVar[int]
    CONTEXT_FIELD_NUMBER: _ClassVar[int]
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    WALK_FIELD_NUMBER: _ClassVar[int]
    HUBS_FIELD_NUMBER: _ClassVar[int]
    PROOF_LIMIT_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    ACCOUNT_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    MEASURE_FIELD_NUMBER: _ClassVar[int]
    user: str
    context: str
    limit: int
    seed: int
    walk: Walk
    hubs: int
    proof_limit: int
    exclude: _containers.RepeatedScalarFieldContainer[str]
    cursor: str
    algorithm: _answers_pb2.Algorithm
    account: str
    model: str
    measure: _answers_pb2.Measure
    def __init__(self, user: _Optional[str] = ..., context: _Optional[str] = ..., limit: _Optional[int] = ..., seed: _Optional[int] = ..., walk: _Optional[_Union[Walk, _Mapping]] = ..., hubs: _Optional[int] = ..., proof_limit: _Optional[int] = ..., exclude: _Optional[_Iterable[str]] = ..., cursor: _Optional[str] = ..., algorithm: _Optional[_Union[_answers_pb2.Algorithm, str]] = ..., account: _Optional[str] = ..., model: _Optional[str] = ..., measure: _Optional[_Union[_answers_pb2.Measure, str]] = ...) -> None: ...

class SimilarUsersResponse(_message.Message):
    __slots__ = ("results", "basis", "next_cursor", "truncated")
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    BASIS_FIELD_NUMBER: _ClassVar[int]
    NEXT_CURSOR_FIELD_NUMBER: _ClassVar[int]
    TRUNCATED_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[Account]
    basis: _answers_pb2.Basis
    next_cursor: str
    truncated: bool
    def __init__(self, results: _Optional[_Iterable[_Union[Account, _Mapping]]] = ..., basis: _Optional[_Union[_answers_pb2.Basis, _Mapping]] = ..., next_cursor: _Optional[str] = ..., truncated: _Optional[bool] = ...) -> None: ...
